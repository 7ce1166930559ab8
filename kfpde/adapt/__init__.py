"""The levels of a solve: their error, the verdict, and where to refine."""
