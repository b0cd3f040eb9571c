"""Matrix product states (MPS): ψ(s₀, s₁, …) = A₀[s₀] A₁[s₁] ⋯.

Each A is a (left bond, level, right bond) array, qubit 0 first. Canonical forms, truncation by SVD
and gates as matrix product operators are as in Schollwöck, arXiv:1008.3477.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import get_lapack_funcs

MPS = list[np.ndarray]
# Schmidt weights below this are rounding error.
_NEGLIGIBLE = 1e-14


class TooEntangledError(ValueError):
    """An MPS would need a larger bond than is allowed."""


def qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and R. NumPy's own takes five times as long on matrices this small."""
    factorise, unpack = get_lapack_funcs(("geqrf", "orgqr"), (matrix,))
    packed, factors, *_ = factorise(matrix)
    columns = unpack(packed[:, : len(factors)], factors)[0]
    return columns, columns.conj().T @ matrix


def right_canonical(mps: Sequence[np.ndarray]) -> MPS:
    """Return the state with norm 1, and with orthonormal states to the right of each bond."""
    mps = list(mps)
    for site in range(len(mps) - 1, 0, -1):
        tensor = mps[site]
        rows, rest = qr(tensor.reshape(len(tensor), -1).T)
        mps[site] = rows.T.reshape(-1, *tensor.shape[1:])
        mps[site - 1] = mps[site - 1] @ (rest.T / np.linalg.norm(rest))
    return [mps[0] / np.linalg.norm(mps[0]), *mps[1:]]


def truncated(
    mps: Sequence[np.ndarray], cutoff: float = _NEGLIGIBLE, bond_dims: ArrayLike = 2**30
) -> tuple[MPS, list[np.ndarray]]:
    """Drop the Schmidt weights below ``cutoff`` or past ``bond_dims``, and return those kept too.

    The states to the left of each bond come out orthonormal.
    """
    mps, schmidt_weights = right_canonical(mps), []
    for site, most in enumerate(np.broadcast_to(bond_dims, len(mps) - 1)):
        left, singular, right = _split(mps[site].reshape(-1, mps[site].shape[2]), cutoff, most)
        singular = singular / np.linalg.norm(singular)
        mps[site] = left.reshape(*mps[site].shape[:2], -1)
        mps[site + 1] = np.tensordot(singular[:, None] * right, mps[site + 1], 1)
        schmidt_weights.append(singular**2)
    return mps, schmidt_weights


def _split(matrix: np.ndarray, cutoff: float, most: int) -> tuple[np.ndarray, ...]:
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = int(np.clip((singular**2 > cutoff * (singular**2).sum()).sum(), 1, most))
    return left[:, :kept], singular[:kept], right[:kept]


def in_gauge_of(mps: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> MPS:
    """Return a state with the unitary on each bond that brings it closest to another's tensors."""
    result, carried = [], np.ones((1, 1))
    for tensor, near in zip(mps, other, strict=True):
        columns = (carried @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        left, _, right = np.linalg.svd(near.reshape(columns.shape).conj().T @ columns)
        carried = left @ right
        result.append((columns @ carried.conj().T).reshape(tensor.shape))
    return result


def overlap(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> complex:
    """Return ⟨first|second⟩."""
    left = np.ones((1, 1))
    for bra, ket in zip(first, second, strict=True):
        left = np.tensordot(bra.conj(), np.tensordot(left, ket, 1), ([0, 1], [0, 1]))
    return complex(left[0, 0])


def summed(states: Sequence[Sequence[np.ndarray]], factors: ArrayLike) -> MPS:
    """Return a linear combination of states."""
    result = []
    for tensors in zip(*states, strict=True):
        ends = np.cumsum([(0, 0, 0), *(each.shape for each in tensors)], axis=0)
        result.append(np.zeros((ends[-1, 0], tensors[0].shape[1], ends[-1, 2]), complex))
        for tensor, start, end in zip(tensors, ends, ends[1:], strict=False):
            result[-1][start[0] : end[0], :, start[2] : end[2]] = tensor
    result[0] = np.tensordot(np.asarray(factors), result[0], 1)[None]
    result[-1] = result[-1].sum(axis=2, keepdims=True)
    return result


def product_state(kets: Iterable[np.ndarray]) -> MPS:
    """Return the MPS of one vector for each site."""
    return [each.reshape(1, -1, 1) for each in kets]


def from_vector(vector: np.ndarray) -> MPS:
    """Return a state vector in Qiskit's order as an MPS."""
    mps, qubits = [], len(vector).bit_length() - 1
    rest = vector.reshape([2] * qubits).T.reshape(1, -1)
    for _ in range(qubits):
        left, singular, right = _split(rest.reshape(2 * len(rest), -1), _NEGLIGIBLE, len(vector))
        mps.append(left.reshape(len(rest), 2, -1))
        rest = singular[:, None] * right
    return mps


def to_vector(mps: Sequence[np.ndarray]) -> np.ndarray:
    """Undo ``from_vector``."""
    amplitudes = np.ones((1, 1))
    for tensor in mps:
        amplitudes = (amplitudes @ tensor.swapaxes(0, 1)).reshape(-1, tensor.shape[2])
    return amplitudes[:, 0]


def evolved(
    mps: Sequence[np.ndarray],
    gates: Iterable[tuple[np.ndarray, Sequence[int]]],
    most_bond: int,
    cutoff: float = _NEGLIGIBLE,
) -> MPS:
    """Return a state after some gates, with norm 1. A gate's first site is its lowest digit.

    Raises:
        TooEntangledError: If a bond grows past ``most_bond``.
    """
    mps, centre = right_canonical(mps), 0
    levels = mps[0].shape[1]
    for matrix, sites in gates:
        if len(sites) == 1:
            mps[sites[0]] = matrix @ mps[sites[0]]
            continue
        first, last = min(sites), max(sites)
        centre = _move_centre(mps, centre, first)
        for site, operator in enumerate(_operator_chain(matrix, sites, levels), first):
            product = np.einsum("aijb,ljr->alibr", operator, mps[site])
            mps[site] = product.reshape(len(operator) * len(mps[site]), levels, -1)
        centre = _move_centre(mps, centre, last)
        for site in range(last, first, -1):
            left, singular, right = _split(mps[site].reshape(len(mps[site]), -1), cutoff, 2**30)
            if len(singular) > most_bond:
                raise TooEntangledError(f"it needs a bond dimension above {most_bond}")
            mps[site] = right.reshape(len(singular), levels, -1)
            mps[site - 1] = mps[site - 1] @ (left * singular)
        centre = first
    return right_canonical(mps)


def _operator_chain(matrix: np.ndarray, sites: Sequence[int], levels: int) -> list[np.ndarray]:
    """Return a gate as a (left, out, in, right) array for each site from its first to its last."""
    count = len(sites)
    axes = [count - 1 - index + side for index in np.argsort(sites) for side in (0, count)]
    rest, operators = matrix.reshape([levels] * 2 * count).transpose(axes).reshape(1, -1), []
    for site in range(min(sites), max(sites)):
        if site in sites:
            left, singular, right = _split(rest.reshape(len(rest) * levels**2, -1), 1e-24, 2**30)
            operators.append(left.reshape(len(rest), levels, levels, -1))
            rest = singular[:, None] * right
        else:
            operators.append(np.einsum("ab,ij->aijb", np.eye(len(rest)), np.eye(levels)))
    return [*operators, rest.reshape(-1, levels, levels, 1)]


def _move_centre(mps: MPS, start: int, end: int) -> int:
    """Make the sites from ``start`` up to ``end`` orthonormal towards ``end``."""
    for site in range(start, end):
        columns, rest = np.linalg.qr(mps[site].reshape(-1, mps[site].shape[2]))
        mps[site] = columns.reshape(*mps[site].shape[:2], -1)
        mps[site + 1] = np.tensordot(rest, mps[site + 1], 1)
    for site in range(start, end, -1):
        rows, rest = np.linalg.qr(mps[site].reshape(len(mps[site]), -1).T)
        mps[site] = rows.T.reshape(-1, *mps[site].shape[1:])
        mps[site - 1] = mps[site - 1] @ rest.T
    return end


def reduced_matrix(mps: Sequence[np.ndarray], sites: Sequence[int]) -> np.ndarray:
    """Return the density matrix of a few sites of a right-canonical MPS, the first lowest."""
    left: np.ndarray = np.ones((1, 1, 1), complex)
    for site, tensor in enumerate(mps[: max(sites) + 1]):
        ket = np.tensordot(left, tensor, (1, 0))
        if site in sites:
            left = np.tensordot(ket, tensor.conj(), (1, 0)).transpose(0, 1, 3, 2, 4)
            left = left.reshape(-1, *left.shape[3:])
        else:
            left = np.tensordot(ket, tensor.conj(), ([1, 2], [0, 1]))
    places = 2 * np.argsort(np.argsort(sites))[::-1]
    matrix = np.trace(left, axis1=1, axis2=2).reshape([2] * 2 * len(sites))
    return matrix.transpose([*places, *places + 1]).reshape(2 ** len(sites), -1)
