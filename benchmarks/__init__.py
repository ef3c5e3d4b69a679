"""Speed against the fastest peers, on the same cores. Run `python -m benchmarks`."""
