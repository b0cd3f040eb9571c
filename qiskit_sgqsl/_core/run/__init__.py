"""The plain records of a run: its plan, its readout model, its bases and its counts.

Nothing here fits or chooses anything.
"""
