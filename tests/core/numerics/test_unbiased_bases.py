from itertools import combinations

import numpy as np
import pytest

from qiskit_sgqsl._core.numerics.unbiased_bases import start_bases


def is_unbiased(first, second):
    return np.allclose(np.abs(first.conj().T @ second) ** 2, 1 / len(first))


@pytest.mark.parametrize("dim", [2, 3, 4, 5, 7, 8, 9, 16, 25, 27, 32, 49, 64])
def test_prime_powers_get_a_complete_set(dim, rng):
    bases = start_bases(dim, rng)
    assert len(bases) == dim + 1
    assert np.allclose(bases.conj().swapaxes(1, 2) @ bases, np.eye(dim))
    assert all(is_unbiased(*pair) for pair in combinations(bases, 2))


@pytest.mark.parametrize(("dim", "unbiased"), [(6, 3), (10, 3), (12, 4)])
def test_other_dimensions_are_topped_up_to_determine_any_state(dim, unbiased, rng):
    bases = start_bases(dim, rng)
    assert len(bases) == dim + 1
    assert all(is_unbiased(*pair) for pair in combinations(bases[:unbiased], 2))
    projectors = np.einsum("bik,bjk->bkij", bases, bases.conj()).reshape(-1, dim**2)
    assert np.linalg.matrix_rank(projectors) == dim**2


def test_a_qubit_starts_with_z_x_y(rng):
    paulis = [[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]
    for basis, pauli in zip(start_bases(2, rng), paulis, strict=True):
        assert np.allclose(basis * [1, -1] @ basis.conj().T, pauli)
