"""The readout model: an assignment matrix that is known, or calibrated along the way.

Outcome j is read as i with probability A[i, j], so the readings follow A p for Born probabilities
p. A calibrated A is the Kronecker product of one matrix for each qubit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any, Protocol, runtime_checkable

import numpy as np

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.numerics.linalg import tensor_product
from qiskit_sgqsl._core.run.bases import DenseBasis, ProductBasis, Setting
from qiskit_sgqsl._core.sizes import WHOLE, size_of

_ONLY_LOCAL = (
    f"Past {WHOLE.most_qubits} qubits no d×d matrix is formed, so a known readout must be a "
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
        reset_error: Each qubit's known chance to start in 1, or nothing for a perfect reset.
        reads_twice: Whether the calibration reads each qubit twice, to measure that chance.
        is_twirled: Whether a sampler may twirl the last reading, and so read it unlike the first.
    """

    known: np.ndarray | None = None
    calibrated_dims: tuple[int, ...] = ()
    reset_error: tuple[float, ...] = ()
    reads_twice: bool = False
    is_twirled: bool = False

    @property
    def is_mitigated(self) -> bool:
        """Whether the fit allows for misreads."""
        return self.known is not None or bool(self.calibrated_dims)

    @property
    def is_product(self) -> bool:
        """Whether it is made of one matrix for each qubit."""
        if self.known is not None and self.known.ndim == 2:
            return np.allclose(
                tensor_product(self.part_matrices(())), self.known, rtol=0, atol=1e-9
            )
        return set(self.calibrated_dims) <= {2}

    def of_qubits(self, qubits: Sequence[int]) -> "Readout":
        """Return the readout of some qubits of a product."""
        dims = (2,) * len(qubits)
        if self.known is None:
            return Readout(calibrated_dims=dims if self.calibrated_dims else ())
        stack = np.array(self.part_matrices(()))[list(qubits)]
        return Readout(tensor_product(stack) if size_of(2 ** len(qubits)) == WHOLE else stack)

    def twirled(self) -> "Readout":
        """Return a known readout as it acts under random flips of its qubits, which are undone."""
        assert self.known is not None
        levels = np.arange(self.known.shape[-1])
        flipped = (self.known[..., levels[:, None] ^ mask, levels ^ mask] for mask in levels)
        return replace(self, known=np.mean(list(flipped), axis=0))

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

    def calibration_cycle(
        self, shots: int, revision: int, extra_zeros: int = 0
    ) -> Iterator[Setting]:
        """Yield calibration settings without end, with so many more of level 0 in each round."""
        levels = self.calibration_settings(shots)
        if not self.reads_twice:
            return cycle(levels + levels[:1] * extra_zeros)
        # Circuits with no gates tell the noise of the gates from that of the reset.
        (zero, one), idle = levels, replace(levels[0], _is_idle=True)
        extra = list(islice(cycle([idle, zero]), extra_zeros))
        if revision < 3:
            return cycle(levels + (extra or [idle, one]))
        if self.is_twirled:
            once = [replace(level, _reads_once=True) for level in levels]
            return cycle([*once, idle, one, *once[::-1], zero, zero, once[0], *once[::-1], idle])
        # A reset works worse after a 1. So zeros follow both levels, and about as often as ones do.
        return cycle(levels + (extra or [one, idle, idle, one, one, zero]))

    def part_matrices(self, fitted: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the assignment matrix of each qubit, or of a qudit, given the calibrated ones."""
        if self.known is not None and self.known.ndim == 3:
            return list(self.known)
        matrices = list(fitted) or ([] if self.known is None else [self.known])
        if len(matrices) != 1 or (dim := len(matrices[0])).bit_count() != 1:
            return matrices
        by_qubit = (2,) * (dim.bit_length() - 1)
        return [each * 2 / dim for each in part_tables(matrices[0], by_qubit)]


def part_tables(joint: np.ndarray, dims: Sequence[int]) -> list[np.ndarray]:
    """Sum a table of (reading, true outcome) over all parts but one, for each part."""
    tables, low = [], 1
    for size in dims:
        shape = (len(joint) // (low * size), size, low)
        tables.append(joint.reshape(shape * 2).sum(axis=(0, 2, 3, 5)))
        low *= size
    return tables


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
    if size_of(2 ** len(qubits)) != WHOLE:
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
    matrix, is_joint = np.asarray(value), size_of(dim) == WHOLE
    if not is_joint and matrix.ndim == 2:
        raise ValueError(_ONLY_LOCAL)
    shapes = ((dim, dim), (dim.bit_length() - 1, 2, 2) if dim.bit_count() == 1 else None)
    if matrix.shape not in shapes or matrix.dtype.kind not in "fiu":
        received = f"shape {matrix.shape}" if matrix.ndim else repr(value)
        switch = "True, False or " * (name == "readout_mitigation")
        wanted = f"a real {dim}×{dim} assignment matrix, or a 2×2 one for each qubit"
        if not is_joint:
            wanted = f"a real 2×2 assignment matrix for each of the {dim.bit_length() - 1} qubits"
        raise ValueError(f"{name} must be {switch}{wanted}, got {received}.")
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


def reset_errors(value: Any, dim: int) -> tuple[float, ...]:
    """Return the known chance of each qubit to start in 1, or nothing if all are 0."""
    qubits, is_single = dim.bit_length() - 1, isinstance(value, str) or not np.iterable(value)
    listed = [value] * qubits if is_single else list(value)
    # The row reset_error of an earlier run has bars.
    numbers = (getattr(each, "nominal_value", each) for each in listed)
    chances = [
        validation.number_in("reset_error", n, below=0.5, zero_allowed=True) for n in numbers
    ]
    if len(chances) != qubits:
        raise ValueError(
            f"reset_error must be one number, or one for each of the {qubits} measured qubit(s), "
            f"got {len(chances)}."
        )
    if any(chances) and dim.bit_count() != 1:
        raise ValueError(f"reset_error is for qubits, but dim={dim} is no power of 2.")
    return tuple(chances) if any(chances) else ()


def with_reset_error(readout: Readout, value: Any, dim: int) -> Readout:
    """Return the readout model with a known reset error, which its calibration has suffered."""
    chances = reset_errors(value, dim)
    if not (chances and readout.is_mitigated):
        return readout
    if readout.known is None:
        return Readout(calibrated_dims=(2,) * len(chances), reset_error=chances)
    undo = np.linalg.inv([[[1 - each, each], [each, 1 - each]] for each in chances])
    known = readout.known @ (undo if readout.known.ndim == 3 else tensor_product(undo))
    if min(each.min() for each in Readout(known).part_matrices(())) < -1e-3:
        raise ValueError(
            "reset_error is larger than the errors in the assignment matrix, which is taken to "
            "include it. Leave reset_error out if the matrix has the readout's errors alone."
        )
    known = np.maximum(known, 0)
    return Readout(known / known.sum(axis=-2, keepdims=True), reset_error=chances)


def require_invertible(matrix: np.ndarray, name: str) -> None:
    """Refuse a readout that cannot tell some states apart."""
    if np.linalg.matrix_rank(matrix, tol=1e-9) < len(matrix):
        raise ValueError(f"{name} is singular: such a readout cannot tell all states apart.")
