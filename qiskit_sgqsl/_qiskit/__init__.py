"""The Qiskit layer, which runs the core's loop on backends.

Stored data name the classes at this level by their modules, so those must not move.
"""
