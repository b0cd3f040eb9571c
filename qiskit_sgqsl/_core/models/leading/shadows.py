"""What a fit leaves unexplained, as a classical shadow.

The outcome ⊗|u⟩ of a random product basis has the shadow ⊗(3|u⟩⟨u| − 1), whose mean is the state
(Huang, Kueng and Preskill, arXiv:2002.08953). Summed over frequencies less fitted probabilities,
it is an unbiased estimate of the fit's error, whatever the noise looks like.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit, ProductCounts
from qiskit_sgqsl._core.numerics.kronecker import apply_to_rows, grouped
from qiskit_sgqsl._core.numerics.linalg import PAULIS, dagger, tensor_product
from qiskit_sgqsl._core.records import Records

# From a qubit's two Born probabilities to its two values of the shadow.
_INVERSE_CHANNEL = np.array([[2.0, -1.0], [-1.0, 2.0]])
_WALSH = np.array([[1.0, 1.0], [1.0, -1.0]])


class Shadows:
    """Counts in product bases, with the readout undone.

    An operator's *shadow* is the table of its trace with the shadow of each outcome of each basis.

    Args:
        records: The records.
        table: The counts to use, for each of their rows.

    Attributes:
        rows: The rows that have any.
        shares: Their weights in a mean over the bases of all records.
    """

    def __init__(self, records: Records, table: np.ndarray) -> None:
        self.records, self.rows = records, np.flatnonzero(table.any(axis=1))
        self._readout = readout = records.readout
        self._qubits = records.plan.qubits
        is_mitigated = records.plan.readout.is_mitigated
        assignments = [readout.alone(qubit) for qubit in range(self._qubits) if is_mitigated]
        counts = ProductCounts(records.factors[self.rows], table[self.rows], assignments)
        self.counts = counts
        self.shares = counts.shots * (records.shares / records.counts.totals)[self.rows]
        self._undo = np.linalg.pinv(readout.assignments)
        self._read = counts.counts / counts.shots[:, None].astype(np.float32)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Each basis's frequencies before the readout."""
        return self._readout.undone(self._read, range(self._qubits))

    def residuals(self, fit: LowRankFit) -> np.ndarray:
        """Return the frequencies less the probabilities of a fit."""
        fitted = self.counts.probabilities(fit.values, fit.vectors)
        return self.frequencies - fitted - fit.white_weight / self.counts.dim

    def probabilities(self, vector: np.ndarray) -> np.ndarray:
        """Return the Born probabilities of a vector."""
        return self.counts.probabilities(np.ones(1), vector[:, None])

    def of_table(self, table: np.ndarray) -> np.ndarray:
        """Return the shadow of an operator that has this diagonal in each basis."""
        return apply_to_rows(self._on_each_qubit(_INVERSE_CHANNEL), table)

    def of_pauli(self, label: str) -> np.ndarray:
        """Return the shadow of a Pauli operator."""
        by_qubit = []
        for letter, bases in zip(reversed(label), self.counts.factors.swapaxes(0, 1), strict=True):
            diagonal = np.einsum("bii->bi", dagger(bases) @ PAULIS[letter] @ bases).real
            by_qubit.append((diagonal * (1 if letter == "I" else 3))[..., None].astype(np.float32))
        return tensor_product(by_qubit)[..., 0]

    def shot_variances(self, shadow: np.ndarray) -> np.ndarray:
        """Return the variance of a shadow's mean in each basis, from its shots alone."""
        by_reading = apply_to_rows(grouped(self._undo.swapaxes(1, 2)), shadow)
        # One shot's worth of even counts keeps a few equal shots from claiming no variance.
        shots = self.counts.shots[:, None].astype(np.float32)
        probabilities = (self.counts.counts + 1 / self.counts.dim) / (shots + 1)
        mean, square = ((probabilities * by_reading**power).sum(axis=1) for power in (1, 2))
        return np.maximum(square - mean**2, 0) / self.counts.shots

    def calibration_errors(self, shadow: np.ndarray) -> dict[Hashable, float]:
        """Return how Σ shadow × frequencies changes for one standard error of each calibration."""
        walsh, subsets = self._on_each_qubit(_WALSH), np.arange(self.counts.dim)
        weights, parities = (apply_to_rows(walsh, table) for table in (shadow, self.frequencies))
        terms = np.einsum("bs,bs->s", weights, parities) / self.counts.dim
        has_sign = subsets >> np.arange(self._qubits)[:, None] & 1
        without = [
            np.vdot(weights.reshape(-1, 2, 2**q)[:, 1], parities.reshape(-1, 2, 2**q)[:, 0])
            for q in range(self._qubits)
        ]
        without_sign = np.array(without) / self.counts.dim
        return self._readout.errors(
            terms[1:].sum(), has_sign @ terms, without_sign, terms @ self._is_split
        )

    @cached_property
    def _is_split(self) -> np.ndarray:
        """For each subset of the qubits and each pair of the readout, whether it has just one."""
        return (np.arange(self.counts.dim)[:, None, None] >> self._readout.pairs).sum(axis=2) & 1

    def squared_errors(self, fit: LowRankFit) -> np.ndarray:
        """Return each basis's estimate of tr (ρ − fit)². It needs two shots, and is NaN without.

        That is Σ 3^|S| z² / d over the sets S of qubits, where z is the residual of their parity
        (Brydges et al., arXiv:1806.05747). The variance of z is taken out.
        """
        walsh = self._on_each_qubit(_WALSH)
        parities = apply_to_rows(walsh, self.frequencies)
        errors = apply_to_rows(walsh, self.residuals(fit))
        one_shot = grouped((_WALSH @ self._undo) ** 2)
        shrinkage = np.append(1, self._readout.shrinkage(self._is_split[1:]))
        variances = apply_to_rows(one_shot, self._read) / shrinkage**2 - parities**2
        shots = np.where(self.counts.shots > 1, self.counts.shots - 1, np.nan)
        weights = 3.0 ** np.bitwise_count(np.arange(self.counts.dim)).astype(int) / self.counts.dim
        return errors**2 @ weights - variances @ weights / shots

    def _on_each_qubit(self, matrix: np.ndarray) -> list[np.ndarray]:
        return grouped(np.array([matrix] * self._qubits))


def pauli_images(label: str, vectors: np.ndarray) -> np.ndarray:
    """Return a Pauli operator times each column."""
    operator = grouped(np.array([PAULIS[each] for each in reversed(label)]))
    return apply_to_rows(operator, vectors.T.astype(np.complex64)).T if vectors.size else vectors


def local_images(vectors: np.ndarray) -> np.ndarray:
    """Return each one-qubit Pauli operator times each column, on a last axis."""
    qubits = len(vectors).bit_length() - 1
    labels = ["I" * q + letter + "I" * (qubits - 1 - q) for q in range(qubits) for letter in "XYZ"]
    return np.stack([pauli_images(label, vectors) for label in labels], axis=2)
