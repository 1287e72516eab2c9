"""Benchmarks and reproductions of published experiments: `python -m bench NAME`."""
