"""The solve on one set of points: Gauss–Newton, and parameters."""
