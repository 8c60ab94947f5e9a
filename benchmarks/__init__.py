"""Benchmarks and the paper's experiments. Run them from a checkout; docs/benchmarks.md lists them."""
