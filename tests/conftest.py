"""Test processes run side by side, where idle BLAS and OpenMP threads would spin on the cores."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# kfpde's own threads would follow OpenMP's limit, and some tests compare one thread with two.
os.environ.setdefault("NUMBA_NUM_THREADS", str(min(os.cpu_count() or 1, 4)))
os.environ.setdefault("MPLBACKEND", "Agg")
