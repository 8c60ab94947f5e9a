"""Benchmarks and the paper's experiments. docs/benchmarks.md lists them."""
