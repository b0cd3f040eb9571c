"""Matrix product states, as lists of (left, level, right) arrays with qubit 0 first."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

Chain = list[np.ndarray]
# Schmidt weights below this are rounding error.
_NEGLIGIBLE = 1e-14


class TooEntangledError(ValueError):
    """A chain would need a larger bond than is allowed."""


def right_canonical(chain: Sequence[np.ndarray]) -> Chain:
    """Return the state with norm 1, and with orthonormal states to the right of each bond."""
    chain = list(chain)
    for site in range(len(chain) - 1, 0, -1):
        tensor = chain[site]
        rows, rest = np.linalg.qr(tensor.reshape(len(tensor), -1).T)
        chain[site] = rows.T.reshape(-1, *tensor.shape[1:])
        chain[site - 1] = chain[site - 1] @ (rest.T / np.linalg.norm(rest))
    return [chain[0] / np.linalg.norm(chain[0]), *chain[1:]]


def truncated(
    chain: Sequence[np.ndarray], least: float = _NEGLIGIBLE, bonds: ArrayLike = 2**30
) -> tuple[Chain, list[np.ndarray]]:
    """Drop the Schmidt weights below ``least`` or past ``bonds``, and return the rest too.

    The states to the left of each bond come out orthonormal.
    """
    chain, weights = right_canonical(chain), []
    for site, most in enumerate(np.broadcast_to(bonds, len(chain) - 1)):
        left, values, right = _split(chain[site].reshape(-1, chain[site].shape[2]), least, most)
        values = values / np.linalg.norm(values)
        chain[site] = left.reshape(*chain[site].shape[:2], -1)
        chain[site + 1] = np.tensordot(values[:, None] * right, chain[site + 1], 1)
        weights.append(values**2)
    return chain, weights


def _split(matrix: np.ndarray, least: float, most: int) -> tuple[np.ndarray, ...]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = int(np.clip((values**2 > least * (values**2).sum()).sum(), 1, most))
    return left[:, :kept], values[:kept], right[:kept]


def overlap(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> complex:
    """Return ⟨first|second⟩."""
    left = np.ones((1, 1))
    for bra, ket in zip(first, second, strict=True):
        left = np.tensordot(bra.conj(), np.tensordot(left, ket, 1), ([0, 1], [0, 1]))
    return complex(left[0, 0])


def summed(chains: Sequence[Sequence[np.ndarray]], factors: ArrayLike) -> Chain:
    """Return a linear combination of states."""
    result = []
    for tensors in zip(*chains, strict=True):
        ends = np.cumsum([(0, 0, 0), *(each.shape for each in tensors)], axis=0)
        result.append(np.zeros((ends[-1, 0], tensors[0].shape[1], ends[-1, 2]), complex))
        for tensor, start, end in zip(tensors, ends, ends[1:], strict=False):
            result[-1][start[0] : end[0], :, start[2] : end[2]] = tensor
    result[0] = np.tensordot(np.asarray(factors), result[0], 1)[None]
    result[-1] = result[-1].sum(axis=2, keepdims=True)
    return result


def product_state(kets: Iterable[np.ndarray]) -> Chain:
    """Return the chain of one vector for each site."""
    return [each.reshape(1, -1, 1) for each in kets]


def from_vector(vector: np.ndarray) -> Chain:
    """Return a state vector in Qiskit's order as a chain."""
    chain, qubits = [], len(vector).bit_length() - 1
    rest = vector.reshape([2] * qubits).T.reshape(1, -1)
    for _ in range(qubits):
        left, values, right = _split(rest.reshape(2 * len(rest), -1), _NEGLIGIBLE, len(vector))
        chain.append(left.reshape(len(rest), 2, -1))
        rest = values[:, None] * right
    return chain


def evolved(
    chain: Sequence[np.ndarray],
    gates: Iterable[tuple[np.ndarray, Sequence[int]]],
    most_bond: int,
    least: float = _NEGLIGIBLE,
) -> Chain:
    """Return a state after some gates, with norm 1. A gate's first site is its lowest digit.

    Raises:
        TooEntangledError: If a bond grows past ``most_bond``.
    """
    chain, centre = right_canonical(chain), 0
    levels = chain[0].shape[1]
    for matrix, sites in gates:
        if len(sites) == 1:
            chain[sites[0]] = matrix @ chain[sites[0]]
            continue
        first, last = min(sites), max(sites)
        centre = _move_centre(chain, centre, first)
        for site, operator in enumerate(_operator_chain(matrix, sites, levels), first):
            product = np.einsum("aijb,ljr->alibr", operator, chain[site])
            chain[site] = product.reshape(len(operator) * len(chain[site]), levels, -1)
        centre = _move_centre(chain, centre, last)
        for site in range(last, first, -1):
            left, values, right = _split(chain[site].reshape(len(chain[site]), -1), least, 2**30)
            if len(values) > most_bond:
                raise TooEntangledError(f"it needs a bond dimension above {most_bond}")
            chain[site] = right.reshape(len(values), levels, -1)
            chain[site - 1] = chain[site - 1] @ (left * values)
        centre = first
    return right_canonical(chain)


def _operator_chain(matrix: np.ndarray, sites: Sequence[int], levels: int) -> list[np.ndarray]:
    """Return a gate as a (left, out, in, right) array for each site from its first to its last."""
    count = len(sites)
    axes = [count - 1 - index + side for index in np.argsort(sites) for side in (0, count)]
    rest, operators = matrix.reshape([levels] * 2 * count).transpose(axes).reshape(1, -1), []
    for site in range(min(sites), max(sites)):
        if site in sites:
            left, values, right = _split(rest.reshape(len(rest) * levels**2, -1), 1e-24, 2**30)
            operators.append(left.reshape(len(rest), levels, levels, -1))
            rest = values[:, None] * right
        else:
            operators.append(np.einsum("ab,ij->aijb", np.eye(len(rest)), np.eye(levels)))
    return [*operators, rest.reshape(-1, levels, levels, 1)]


def _move_centre(chain: Chain, start: int, end: int) -> int:
    """Make the sites from ``start`` up to ``end`` orthonormal towards ``end``."""
    for site in range(start, end):
        columns, rest = np.linalg.qr(chain[site].reshape(-1, chain[site].shape[2]))
        chain[site] = columns.reshape(*chain[site].shape[:2], -1)
        chain[site + 1] = np.tensordot(rest, chain[site + 1], 1)
    for site in range(start, end, -1):
        rows, rest = np.linalg.qr(chain[site].reshape(len(chain[site]), -1).T)
        chain[site] = rows.T.reshape(-1, *chain[site].shape[1:])
        chain[site - 1] = chain[site - 1] @ rest.T
    return end


def reduced_matrix(chain: Sequence[np.ndarray], sites: Sequence[int]) -> np.ndarray:
    """Return the density matrix of a few sites of a right-canonical chain, the first lowest."""
    left: np.ndarray = np.ones((1, 1, 1), complex)
    for site, tensor in enumerate(chain[: max(sites) + 1]):
        ket = np.tensordot(left, tensor, (1, 0))
        if site in sites:
            left = np.tensordot(ket, tensor.conj(), (1, 0)).transpose(0, 1, 3, 2, 4)
            left = left.reshape(-1, *left.shape[3:])
        else:
            left = np.tensordot(ket, tensor.conj(), ([1, 2], [0, 1]))
    places = 2 * np.argsort(np.argsort(sites))[::-1]
    matrix = np.trace(left, axis1=1, axis2=2).reshape([2] * 2 * len(sites))
    return matrix.transpose([*places, *places + 1]).reshape(2 ** len(sites), -1)
