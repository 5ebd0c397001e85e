"""Accuracy, coverage, speed and memory. `python -m benchmarks` runs them."""
