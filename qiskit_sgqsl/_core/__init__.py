"""The numerical core: everything from choosing a basis to an estimate with error bars.

It works in any dimension, and never imports Qiskit.
"""
