"""Strategies decide what to measure next, from the fit of the counts so far.

The paper's own strategy is in ``paper``.
"""
