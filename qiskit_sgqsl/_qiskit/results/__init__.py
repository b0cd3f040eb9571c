"""From the entries of an ``ExperimentData`` to result rows and figures.

Nothing here needs a backend.
"""
