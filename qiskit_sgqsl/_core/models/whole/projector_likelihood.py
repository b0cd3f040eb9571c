"""The likelihood for projectors that were counted one by one, at an unknown rate."""

from functools import cached_property

import numpy as np

from qiskit_sgqsl._core.models.whole.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.results.records import Records


class ProjectorLikelihood(Likelihood):
    """All projectors are the outcomes of one measurement, whose effects need not sum to 1.

    Args:
        records: Their one basis has the kets as columns, scaled by their exposure.
        grouping: Entry ``[i, j]`` is 1 if ket ``j`` is a part of effect ``i``. ``None`` if each
            effect is one ket.
        background: The counts that each effect has with no signal.
    """

    has_whole_bases = False

    def __init__(
        self, records: Records, grouping: np.ndarray | None, background: np.ndarray
    ) -> None:
        super().__init__(records)
        self.known, self.background = grouping, background
        self.copies = float(self.copies - background.sum())
        self.shots = np.array([self.copies])
        self.exposure = self.shots[:, None]

    def _table(self) -> np.ndarray:
        return self.records.counts.table(self.records.counts.width)

    def misread_rate(self, fit: Fit) -> float:
        """Return the share of background counts, which blur a small eigenvalue as misreads do."""
        return float(np.sum(self.background) / self.counts.sum())

    def _rate(self, trace: float) -> float:
        return float(trace)

    @cached_property
    def _outcome_counts(self) -> np.ndarray:
        return self.counts if self.known is None else self.counts @ self.known
