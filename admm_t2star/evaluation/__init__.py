"""Undersampling a full scan and scoring the result, for `evaluate`, `train` and the benchmarks."""
