"""The history of a run: for each iteration, the measurements asked for and their counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qiskit_sgqsl._core.run.bases import Setting
from qiskit_sgqsl._core.run.counts import Counts


@dataclass(frozen=True, eq=False)
class Request:
    """The measurements of one iteration.

    Attributes:
        settings: The bases and their shots.
        derived_from: What the strategy built them from, by name: the ``frame`` and ``eigenvalues``
            of the fit so far, or the ``start`` and ``direction`` of an SPSA step.
    """

    settings: Sequence[Setting]
    derived_from: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Iteration:
    """A request and its counts.

    Attributes:
        request: What was measured.
        counts: A row for each setting. The lowest bits of an outcome are the measured qubits'.
            Above them are a state's conditional bits, or a calibration's second reading.
        job_ids: From a backend, each row's jobs.
        read_twice: Whether the calibration has a second reading.
    """

    request: Request
    counts: Counts
    job_ids: Sequence[Sequence[str]] = ()
    read_twice: bool = False

    @property
    def copies(self) -> float:
        """The number of shots that came back."""
        return float(self.counts.totals.sum())

    @property
    def is_state(self) -> np.ndarray:
        """For each row, whether it measured the state and not the readout."""
        return np.array([each.prepared is None for each in self.request.settings])

    @property
    def state_copies(self) -> float:
        """The number of shots on the state that came back."""
        return float(self.counts.totals[self.is_state].sum())
