"""Times over those of the libraries that set the pace."""

from . import SMALL


def track_dense_step_over_cholesky():
    from benchmarks.speed.small import dense_step

    step, cholesky = dense_step(600 if SMALL else 2400)
    return step / cholesky


def track_read_table_over_pandas():
    from benchmarks.speed.small import table_reading

    ours, pandas = table_reading(10_000 if SMALL else 1_000_000)
    return ours / pandas


for _benchmark in track_dense_step_over_cholesky, track_read_table_over_pandas:
    _benchmark.unit, _benchmark.timeout = "ratio", 300
del _benchmark
