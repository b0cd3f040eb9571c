"""The readout model: an assignment matrix that is known, or calibrated along the way.

Outcome j is read as i with probability A[i, j], so the readings follow A p for Born probabilities
p. A calibrated A is the Kronecker product of one matrix for each qubit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from qiskit_sgqsl._core.model_table import MOST_QUBITS, model_for
from qiskit_sgqsl._core.numerics.linalg import tensor_product
from qiskit_sgqsl._core.run.bases import DenseBasis, ProductBasis, Setting

# Half a count in every cell keeps a readout error that was never seen from being ruled out.
CALIBRATION_PRIOR = 0.5
_ONLY_LOCAL = (
    f"Past {MOST_QUBITS['whole']} qubits no d×d matrix is formed, so a known readout must be a "
    "LocalReadoutMitigator, or a 2×2 assignment matrix for each qubit."
)


@dataclass(frozen=True, eq=False)
class Readout:
    """How outcomes are misread. With neither of the first two set the readout is taken as perfect.

    Attributes:
        known: An assignment matrix: entry ``[i, j]`` is the chance to read ``i`` given ``j``.
            Past six qubits, a stack with one for each qubit.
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
        dim = math.prod(self.calibrated_dims)
        if set(self.calibrated_dims) == {2}:
            identities = np.array([np.eye(2, dtype=complex)] * len(self.calibrated_dims))
            return [Setting(ProductBasis(identities), shots, level) for level in (0, dim - 1)]
        basis = DenseBasis(np.eye(dim, dtype=complex))
        return [Setting(basis, shots, level) for level in range(dim)]

    def part_matrices(self, fitted: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the assignment matrix of each qubit, or of a qudit, given the calibrated ones."""
        if self.known is not None and self.known.ndim == 3:
            return list(self.known)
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


def calibrated_parts(tallies: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each part's assignment matrix from its calibration alone."""
    return [(each := tally + CALIBRATION_PRIOR) / each.sum(axis=0) for tally in tallies]


@runtime_checkable
class ReadoutMitigator(Protocol):
    """What is used of a ``LocalReadoutMitigator`` or a ``CorrelatedReadoutMitigator``."""

    @property
    def qubits(self) -> Sequence[int]:
        """The physical qubits that it describes."""

    def assignment_matrix(self, qubits: list[int] | None = None) -> np.ndarray:
        """Return the chance of each reading (row) given each state (column)."""


def mitigator_matrix(mitigator: ReadoutMitigator, qubits: Sequence[int]) -> np.ndarray:
    """Return a mitigator's assignment matrix for some of its qubits, or a stack for many."""
    if not model_for(2 ** len(qubits)).forms_matrices:
        if "assignment_matrices" not in getattr(mitigator, "settings", ()):
            raise ValueError(_ONLY_LOCAL)
        return np.array([mitigator.assignment_matrix([qubit]) for qubit in qubits])
    # A correlated mitigator keeps its own order, whatever order it is asked for.
    own = [qubit for qubit in mitigator.qubits if qubit in qubits]
    levels = np.arange(2 ** len(qubits))
    index = np.sum([(levels >> bit & 1) << own.index(q) for bit, q in enumerate(qubits)], axis=0)
    return np.asarray(mitigator.assignment_matrix(own))[np.ix_(index, index)]


def readout_model(value: Any, dims: tuple[int, ...], name: str = "readout_mitigation") -> Readout:
    """Interpret ``True``, ``False`` or known assignment matrices for a system with these parts."""
    if isinstance(value, bool | np.bool_):
        return Readout(calibrated_dims=dims if value else ())
    dim = math.prod(dims)
    matrix, is_joint = np.asarray(value), model_for(dim).forms_matrices
    if not is_joint and matrix.ndim == 2:
        raise ValueError(_ONLY_LOCAL)
    shapes = ((dim, dim), (dim.bit_length() - 1, 2, 2) if dim.bit_count() == 1 else None)
    if matrix.shape not in shapes or matrix.dtype.kind not in "fiu":
        received = f"shape {matrix.shape}" if matrix.ndim else repr(value)
        switch = "True, False or " * (name == "readout_mitigation")
        raise ValueError(
            f"{name} must be {switch}a real {dim}×{dim} assignment matrix, or a 2×2 one for each "
            f"qubit, got {received}."
        )
    sums = matrix.sum(axis=-2, keepdims=True)
    if not (matrix >= 0).all() or not np.allclose(sums, 1, rtol=0, atol=1e-6):
        raise ValueError(
            "Column j of the assignment matrix must hold the probabilities of each reading given "
            f"state j, so be non-negative and sum to 1; the columns sum to {sums.ravel()} "
            f"and the smallest entry is {matrix.min()}."
        )
    for part in matrix.reshape(-1, *matrix.shape[-2:]):
        require_invertible(part, "The assignment matrix")
    is_multiplied_out = matrix.ndim == 3 and is_joint
    return Readout(known=tensor_product(matrix / sums) if is_multiplied_out else matrix / sums)


def require_invertible(matrix: np.ndarray, name: str) -> None:
    """Refuse a readout that cannot tell some states apart."""
    if np.linalg.matrix_rank(matrix, tol=1e-9) < len(matrix):
        raise ValueError(f"{name} is singular: such a readout cannot tell all states apart.")
