"""Accuracy, speed and paper-reproduction benchmarks. Run them with ``python -m benchmarks``."""
