"""What differs between backends, samplers and providers.

Their limits, noise and seeds, and how a job is submitted and its counts are read.
"""
