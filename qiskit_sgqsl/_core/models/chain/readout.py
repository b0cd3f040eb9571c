"""Undo the readout of many qubits, and say how well it is known."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import hadamard

from qiskit_sgqsl._core.calibration.result import CALIBRATION_PRIOR
from qiskit_sgqsl._core.numerics.linalg import tensor_product
from qiskit_sgqsl._core.results.records import Records


class ChainReadout:
    """The readout of the qubits of some records."""

    def __init__(self, records: Records) -> None:
        self._records, self._calibration = records, records.calibration

    def assignments(self, qubits: Sequence[int] | None = None) -> np.ndarray:
        """Return each qubit's assignment matrix, without the flips that it shares with these."""
        plan = self._records.plan
        qubits = list(range(plan.qubits) if qubits is None else qubits)
        if self._calibration.tallies:
            return np.array(self._calibration.marginal(qubits).assignments)
        known = plan.readout.known
        return np.array([np.eye(2)] * len(qubits)) if known is None else known[qubits]

    def parities(self, qubits: Sequence[int]) -> np.ndarray:
        """Return each basis's mean parity of each subset of a few qubits, as if read perfectly."""
        counts = self._records.counts
        table = counts.marginal(qubits) / counts.totals[:, None]
        table = self._calibration.marginal(list(qubits)).flipped(table, -1)
        return table @ tensor_product(hadamard(2) @ np.linalg.pinv(self.assignments(qubits))).T

    def relative_error(self, qubits: Sequence[int]) -> float:
        """Return the standard error that the calibration leaves in the parity of some qubits."""
        if not self._calibration.tallies:
            return 0.0
        qubits = list(qubits)
        gains = self._gains[qubits]
        variance = gains**2 @ self._variances[qubits]
        variance += sum((gains @ s[qubits].sum(1)) ** 2 for s in self._calibration.shifts.values())
        variance += sum(
            r.s**2 for pair, r in self._calibration.pairs.items() if set(pair) & set(qubits)
        )
        return float(np.sqrt(variance))

    @cached_property
    def _gains(self) -> np.ndarray:
        return 1 / np.abs(np.linalg.det(self.assignments())).clip(1e-3)

    @cached_property
    def _variances(self) -> np.ndarray:
        tallies = np.array(self._calibration.tallies) + CALIBRATION_PRIOR
        return (tallies.prod(axis=1) / tallies.sum(axis=1) ** 3).sum(axis=1)
