"""Strategies decide what to measure next."""
