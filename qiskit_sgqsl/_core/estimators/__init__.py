"""Estimators turn recorded counts into a state, its error bars and a verdict on the fit.

They do not care how the bases were chosen.
"""
