"""The sparse inverse-Cholesky factor by itself: arrays in, arrays out."""
