"""Benchmarks of compose against its peers. Run `python -m benchmarks --help` in a checkout."""
