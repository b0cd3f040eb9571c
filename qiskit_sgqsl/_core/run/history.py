"""The history of a run: for each iteration, the measurements asked for and their counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qiskit_sgqsl._core.run.bases import Setting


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
    """A request with a row of counts for each setting and, from a backend, each row's jobs."""

    request: Request
    counts: np.ndarray
    job_ids: Sequence[Sequence[str]] = ()

    @property
    def copies(self) -> float:
        """The number of shots that came back."""
        return float(self.counts.sum())

    @property
    def state_rows(self) -> list[int]:
        """The rows that measured the state, and not the readout."""
        return [row for row, each in enumerate(self.request.settings) if each.prepared is None]

    @property
    def state_copies(self) -> float:
        """The number of shots on the state that came back."""
        return float(self.counts[self.state_rows].sum())
