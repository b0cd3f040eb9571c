"""Carry out a run: step a tree of experiments, job by job, on a thread of its own.

Checkpoints, cancellation and the framework's own composites are handled here.
"""
