"""Whether the error estimate and the warnings can be trusted, on problems with known answers."""
