"""The counts of one state, sorted into those of the state and those of the calibration."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from qiskit_sgqsl._core.calibration.fit import calibrate
from qiskit_sgqsl._core.calibration.result import Calibration
from qiskit_sgqsl._core.run.bases import Basis, ProductBasis, pauli_label, structured_basis
from qiskit_sgqsl._core.run.counts import Counts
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
        settings = (self._history[i].request.settings[row] for i, row in self.origins.tolist())
        return list(map(structured_basis, settings))

    @cached_property
    def counts(self) -> Counts:
        """A row of counts for each of those."""
        stacked = Counts.stacked([each.counts for each in self.history])
        return stacked.of_rows(np.concatenate(self._is_used))

    @cached_property
    def origins(self) -> np.ndarray:
        """The iteration of each of those, and its row there."""
        rows = [(i, row) for i, used in enumerate(self._is_used) for row in np.flatnonzero(used)]
        return np.array(rows)

    @cached_property
    def factors(self) -> np.ndarray | None:
        """Each basis's 2×2 unitary for each qubit, or ``None`` if any basis is not stored so."""
        factors = [each.factors for each in self.bases if isinstance(each, ProductBasis)]
        return np.array(factors) if len(factors) == len(self.bases) else None

    @cached_property
    def calibration(self) -> Calibration:
        """What the calibration circuits show."""
        return calibrate(self.plan, self.history)

    def of_iterations(self, iterations: range) -> "Records":
        """Return the records of a part of the run."""
        is_kept = np.isin(self.origins[:, 0], iterations)
        part = Records(self.plan, self.history[: iterations.stop])
        part.bases, part.origins = list(compress(self.bases, is_kept)), self.origins[is_kept]
        part.counts = self.counts.of_rows(is_kept)
        part.calibration = self.calibration.of_iterations(iterations)
        return part

    def marginal(self, qubits: Sequence[int]) -> "Records":
        """Return the records of some qubits. The bases and the readout must be products."""
        assert self.factors is not None
        part = Records(self.plan.of_qubits(qubits), self.history)
        ignored = np.array([getattr(each, "ignored", 0) for each in self.bases])
        if ignored.any():
            ignored = np.sum(
                [(ignored >> q & 1) << index for index, q in enumerate(qubits)], axis=0
            )
        part.factors, part.origins = (factors := self.factors[:, list(qubits)]), self.origins
        part.bases = list(map(ProductBasis, factors, ignored.tolist()))
        part.counts, part.calibration = (
            self.counts.of_bits(qubits),
            self.calibration.marginal(qubits),
        )
        return part

    def name(self, index: int) -> str:
        """Return the name of a basis for a message: its Pauli label, or else its place."""
        iteration, row = self.origins[index]
        place = f"of iteration {iteration} " * (self._length > 1)
        label = pauli_label(self.bases[index])
        return f"basis {label} {place}(number {row})" if label else f"basis {row} {place}".strip()

    @cached_property
    def _is_used(self) -> list[np.ndarray]:
        # A projector that had its exposure says something even with no counts.
        is_used = [
            each.is_state & ((each.counts.totals > 0) | ("exposure" in each.request.derived_from))
            for each in self.history
        ]
        if not any(each.any() for each in is_used):
            raise ValueError("There are no counts of the state to estimate it from.")
        return is_used
