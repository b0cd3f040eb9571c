"""The counts of one state, sorted into those of the state and those of the calibration."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qiskit_sgqsl._core.run.bases import Basis, structured_basis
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

    @property
    def bases(self) -> list[Basis]:
        """The bases in which the state has counts."""
        return self._sorted[0]

    @property
    def counts(self) -> np.ndarray:
        """A row of counts for each of those."""
        return self._sorted[1]

    @property
    def tallies(self) -> list[np.ndarray]:
        """The calibration counts of each part of the readout."""
        return self._sorted[2]

    @cached_property
    def _sorted(self) -> tuple[list[Basis], np.ndarray, list[np.ndarray]]:
        settings = [setting for each in self.history for setting in each.request.settings]
        counts = np.concatenate([each.counts for each in self.history])
        calibrating = np.array([setting.prepared is not None for setting in settings])
        measured = np.flatnonzero(counts.any(axis=1) & ~calibrating)
        if not len(measured):
            raise ValueError("There are no counts of the state to estimate it from.")
        prepared = [setting.prepared for setting in settings if setting.prepared is not None]
        tallies = self.plan.readout.tallies(prepared, counts[calibrating])
        return [structured_basis(settings[row]) for row in measured], counts[measured], tallies
