"""What steering means up to six qubits: refit all counts, then measure around the fit."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np

from qiskit_sgqsl._core.estimators.branches import Branch
from qiskit_sgqsl._core.estimators.evidence import Evidence
from qiskit_sgqsl._core.model.bases import Basis
from qiskit_sgqsl._core.strategies.scheduled import ScheduledStrategy

# With fewer bases an iteration, a qubit's copies could not be shared out finely enough.
LEAST_BASES = 12


class RefittingStrategy(ScheduledStrategy):
    """A strategy whose later iterations are each steered by the likelihood fit so far."""

    @abstractmethod
    def _complete_set(self, rng: np.random.Generator) -> Sequence[Basis]:
        """Return bases that together determine any state."""

    @abstractmethod
    def _steer(
        self, evidence: Evidence, number: int, shots: int, rng: np.random.Generator
    ) -> Sequence[Basis]:
        """Return ``number`` bases around the current fit."""

    def _start(self, number: int, rng: np.random.Generator) -> Sequence[Basis]:
        return list(islice(cycle(self._complete_set(rng)), number))

    def _later(
        self, branches: Sequence[Branch], number: int, shots: int, rng: np.random.Generator
    ) -> tuple[Sequence[Basis], dict[str, np.ndarray]]:
        """Share the bases among the conditional states, as often as each occurs."""
        ends = np.round(np.cumsum([branch.probability for branch in branches]) * number)
        bases: list[Basis] = []
        derived_from = {}
        for branch, share in zip(branches, np.diff(ends, prepend=0).astype(int), strict=True):
            assert isinstance(branch.evidence, Evidence)
            if share:
                own_shots = max(round(shots * branch.probability), 1)
                bases += self._steer(branch.evidence, share, own_shots, rng)
            if branch.outcome is None:
                fit = branch.evidence.steering_fit
                derived_from = {"frame": fit.vectors, "eigenvalues": fit.values}
        return bases, derived_from
