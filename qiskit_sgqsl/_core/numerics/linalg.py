"""Small matrix helpers. Each works on the last axes, so on stacks too."""

from collections.abc import Iterable, Sequence
from functools import cache, reduce

import numpy as np

PAULIS = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}


def dagger(matrix: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose."""
    return matrix.conj().swapaxes(-1, -2)


def spectrum(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, largest first and none below zero, and the eigenvector columns."""
    values, vectors = np.linalg.eigh(state)
    return np.maximum(values[..., ::-1], 0), vectors[..., ::-1]


def from_spectrum(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the matrix with these eigenvalues and eigenvector columns."""
    return (vectors * values[..., None, :]) @ dagger(vectors)


def square_root_factor(state: np.ndarray) -> np.ndarray:
    """Return ``T`` with ``T T† = state``, leaving out the eigenvalues that are rounding noise."""
    if state.ndim == 1:
        return state[:, None]
    values, vectors = spectrum(state)
    support = values > 1e-14
    return vectors[:, support] * np.sqrt(values[support])


def factor_fidelity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the squared Uhlmann fidelity of the states with these square-root factors."""
    singular_values = np.linalg.svd(dagger(first) @ second, compute_uv=False)
    return np.minimum(singular_values.sum(axis=-1) ** 2, 1.0)


def tensor_product(factors: Iterable[np.ndarray]) -> np.ndarray:
    """Return the Kronecker product in Qiskit's order: the first factor is the lowest digit."""

    def prepend(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        product = high[..., :, None, :, None] * low[..., None, :, None, :]
        return product.reshape(*product.shape[:-4], high.shape[-2] * low.shape[-2], -1)

    return reduce(prepend, factors)


def kronecker_factors(unitary: np.ndarray) -> np.ndarray | None:
    """Undo ``tensor_product`` for 2×2 unitaries, or return ``None`` if there are none such."""
    factors = []
    while len(unitary) > 2 and len(unitary) % 2 == 0:
        half = len(unitary) // 2
        regrouped = unitary.reshape(half, 2, half, 2).swapaxes(1, 2).reshape(half**2, 4)
        high, values, low = np.linalg.svd(regrouped, full_matrices=False)
        if values[1] > 1e-9:
            return None
        factors.append(low[0].reshape(2, 2) * np.sqrt(2))
        unitary = high[:, 0].reshape(half, half) * values[0] / np.sqrt(2)
    return np.array([*factors, unitary], dtype=complex) if len(unitary) == 2 else None


def reduced_factor(factor: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """Return a factor of the state of some qubits, given the factor T of a state T T†."""
    count = len(factor).bit_length() - 1
    axes = [count - 1 - qubit for qubit in reversed(qubits)]
    tensor = np.moveaxis(factor.reshape(*[2] * count, -1), axes, range(len(axes)))
    return tensor.reshape(2 ** len(qubits), -1)


def partial_trace(matrices: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """Return the matrices of some qubits, of which the first becomes qubit 0."""
    index = reduced_factor(np.arange(matrices.shape[-1]), qubits)
    return matrices[..., index[:, None], index].sum(axis=-1)


@cache
def fourier_matrix(size: int) -> np.ndarray:
    """Return the unitary discrete Fourier matrix."""
    index = np.arange(size)
    return read_only(np.exp(2j * np.pi * np.outer(index, index) / size) / np.sqrt(size))


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock an array that users get to see while the learner still depends on it."""
    array.flags.writeable = False
    return array


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return an array of independent complex Gaussian numbers."""
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_unitaries(rng: np.random.Generator, dim: int, *stack: int) -> np.ndarray:
    """Return a stack of Haar-random unitaries."""
    unitaries, triangles = np.linalg.qr(complex_normal(rng, *stack, dim, dim))
    return unitaries * np.sign(np.diagonal(triangles, axis1=-2, axis2=-1).real)[..., None, :]
