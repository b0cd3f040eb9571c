"""The readout model: an assignment matrix that is known, or calibrated along the way.

Outcome j is read as i with probability A[i, j], so the readings follow A p for Born probabilities
p. A calibrated A is the Kronecker product of one matrix for each qubit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_sgqsl._core.model.bases import DenseBasis, ProductBasis, Setting


@dataclass(frozen=True, eq=False)
class Readout:
    """How outcomes are misread. With neither field set the readout is taken as perfect.

    Attributes:
        known: An assignment matrix: entry ``[i, j]`` is the chance to read ``i`` given ``j``.
        calibrated_dims: The sizes of the independently read parts, lowest digit first, whose
            assignment matrices are fitted together with the state.
        qubits: The device's names for the qubits that are read, lowest digit first, if known.
        reported_error: The chance that a shot has a misread, by the device's own figures.
    """

    known: np.ndarray | None = None
    calibrated_dims: tuple[int, ...] = ()
    qubits: tuple[int, ...] = ()
    reported_error: float = 0.0

    @property
    def is_mitigated(self) -> bool:
        """Whether the fit allows for misreads."""
        return self.known is not None or bool(self.calibrated_dims)

    def calibration_settings(self, shots: int) -> list[Setting]:
        """Return the fewest settings that show every part each of its levels."""
        if not self.calibrated_dims:
            return []
        dim = int(np.prod(self.calibrated_dims))
        if set(self.calibrated_dims) == {2}:
            identities = np.array([np.eye(2, dtype=complex)] * len(self.calibrated_dims))
            return [Setting(ProductBasis(identities), shots, level) for level in (0, dim - 1)]
        basis = DenseBasis(np.eye(dim, dtype=complex))
        return [Setting(basis, shots, level) for level in range(dim)]

    def part_matrices(self, fitted: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the assignment matrix of each qubit, or of a qudit, given the calibrated ones."""
        matrices = list(fitted) or ([] if self.known is None else [self.known])
        if len(matrices) != 1 or (dim := len(matrices[0])).bit_count() != 1:
            return matrices
        by_qubit = Readout(calibrated_dims=(2,) * (dim.bit_length() - 1))
        return [each * 2 / dim for each in by_qubit.tallies(range(dim), matrices[0].T)]

    def tallies(self, prepared: Sequence[int], counts: np.ndarray) -> list[np.ndarray]:
        """Return for each part how often it read level ``i`` when prepared in ``j``."""
        tallies = []
        stride = 1
        for size in self.calibrated_dims:
            levels = np.eye(size)[np.arange(counts.shape[1]) // stride % size]
            tallies.append((counts @ levels).T @ levels[list(prepared)])
            stride *= size
        return tallies


def readout_model(readout_mitigation: Any, dims: tuple[int, ...]) -> Readout:
    """Interpret the ``readout_mitigation`` argument for a system with these parts."""
    if isinstance(readout_mitigation, bool | np.bool_):
        return Readout(calibrated_dims=dims if readout_mitigation else ())
    dim = int(np.prod(dims))
    matrix = np.array(readout_mitigation)
    if matrix.shape != (dim, dim) or matrix.dtype.kind not in "fiu":
        received = f"shape {matrix.shape}" if matrix.ndim else repr(readout_mitigation)
        raise ValueError(
            f"readout_mitigation must be True, False or a real {dim}×{dim} assignment matrix, "
            f"got {received}."
        )
    if not (matrix >= 0).all() or not np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=1e-6):
        raise ValueError(
            "Column j of the assignment matrix must hold the probabilities of each reading given "
            f"state j, so be non-negative and sum to 1; the columns sum to {matrix.sum(axis=0)} "
            f"and the smallest entry is {matrix.min()}."
        )
    require_invertible(matrix, "The assignment matrix")
    return Readout(known=matrix / matrix.sum(axis=0))


def require_invertible(matrix: np.ndarray, name: str) -> None:
    """Refuse a readout that cannot tell some states apart."""
    if np.linalg.matrix_rank(matrix, tol=1e-9) < len(matrix):
        raise ValueError(f"{name} is singular: such a readout cannot tell all states apart.")
