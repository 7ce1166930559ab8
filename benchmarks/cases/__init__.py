"""Problems with known solutions, shared by the benchmarks and the tests."""
