"""Mutually unbiased bases: the start of step S1 in Farooq et al., arXiv:2106.06166.

Two bases are unbiased if |⟨u|v⟩|² = 1/d for every u of one and v of the other. Any d + 1 such bases
determine a state.
"""

from functools import cache
from itertools import product

import numpy as np

from qiskit_sgqsl._core.numerics.linalg import random_unitaries, read_only, tensor_product


def start_bases(dim: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``dim + 1`` bases that determine any state, the computational basis first.

    For a prime power they are mutually unbiased. Otherwise the unbiased products of the
    prime-power factors come first, and random bases make up the number.
    """
    complete_sets = [complete_set(prime, power) for prime, power in _prime_powers(dim)]
    shared = min(len(bases) for bases in complete_sets)
    unbiased = tensor_product(bases[:shared] for bases in complete_sets)
    return np.concatenate([unbiased, random_unitaries(rng, dim, dim + 1 - shared)])


@cache
def complete_set(prime: int, power: int) -> np.ndarray:
    """Return the complete set for dimension ``prime**power``. For a qubit it is Z, X, Y.

    Each element ``a`` of the finite field gives the symmetric form ``tr(a x y)``. Any two of
    these differ by an invertible form, so their quadratic phases on top of the Fourier basis
    make bases that are unbiased to each other.
    """
    digits = np.array(list(product(range(prime), repeat=power)))[:, ::-1]
    traces = _field_traces(prime, power)
    index = np.arange(power)
    triple_traces = traces[index[:, None, None] + index[:, None] + index]
    forms = np.tensordot(digits, triple_traces, axes=1) % prime
    quadratic = np.einsum("xi,aij,xj->ax", digits, forms, digits)
    # In characteristic 2 the quadratic phases are fourth roots of unity.
    phases = np.exp(2j * np.pi * quadratic / (4 if prime == 2 else prime))
    fourier = np.exp(2j * np.pi * (digits @ digits.T) / prime) / np.sqrt(len(digits))
    return read_only(np.concatenate([[np.eye(len(digits))], phases[:, :, None] * fourier]))


def _field_traces(prime: int, power: int) -> np.ndarray:
    """Return ``tr(g^k)`` for ``k < 3 * power``, where ``g`` generates the field."""
    order = prime**power - 1
    for coefficients in product(range(prime), repeat=power):
        companion = np.eye(power, k=-1, dtype=int)
        companion[:, -1] = coefficients
        powers = [np.eye(power, dtype=int)]
        for _ in range(max(order, 3 * power)):
            powers.append(powers[-1] @ companion % prime)
        distinct = {matrix.tobytes() for matrix in powers[:order]}
        if len(distinct) == order and np.array_equal(powers[order], powers[0]):
            return np.array([np.trace(matrix) % prime for matrix in powers[: 3 * power]])
    raise AssertionError("Every finite field has a generator.")


def _prime_powers(number: int) -> list[tuple[int, int]]:
    factors = []
    for prime in range(2, number + 1):
        power = 0
        while number % prime == 0:
            number //= prime
            power += 1
        if power:
            factors.append((prime, power))
    return factors
