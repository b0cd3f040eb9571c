"""Readers for counts that users already have.

Each checks its input and hands it to the same likelihood fit.
"""
