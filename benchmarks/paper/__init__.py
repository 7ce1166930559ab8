"""The experiments of Chen, Hosseini, Owhadi and Stuart (2021): `python -m benchmarks.paper`."""
