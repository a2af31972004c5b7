"""Problems and helpers that the examples and the benchmarks share."""
