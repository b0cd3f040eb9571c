"""The counts of one state, sorted into those of the state and those of the calibration."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qiskit_sgqsl._core.run.bases import Basis, Setting, structured_basis
from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan


class Records:
    """A view of a history as it is now. The history may go on growing, but not change."""

    def __init__(self, plan: Plan, history: Sequence[Iteration]) -> None:
        self.plan = plan
        self._history, self._length = history, len(history)

    @property
    def history(self) -> Sequence[Iteration]:
        """The iterations up to this moment."""
        return self._history[: self._length]

    @cached_property
    def bases(self) -> list[Basis]:
        """The bases in which the state has counts."""
        return [structured_basis(setting) for setting, _ in self._state_rows]

    @cached_property
    def counts(self) -> np.ndarray:
        """A row of counts for each of those."""
        return np.array([row for _, row in self._state_rows])

    @cached_property
    def tallies(self) -> list[np.ndarray]:
        """The calibration counts of each part of the readout."""
        rows = [(each.prepared, row) for each, row in self._rows if each.prepared is not None]
        counts = np.reshape([row for _, row in rows], (-1, self.plan.dim))
        return self.plan.readout.tallies([level for level, _ in rows], counts)

    @cached_property
    def _rows(self) -> list[tuple[Setting, np.ndarray]]:
        pairs = (zip(each.request.settings, each.counts, strict=True) for each in self.history)
        return [pair for iteration in pairs for pair in iteration]

    @cached_property
    def _state_rows(self) -> list[tuple[Setting, np.ndarray]]:
        if rows := [(each, row) for each, row in self._rows if each.prepared is None and row.any()]:
            return rows
        raise ValueError("There are no counts of the state to estimate it from.")
