"""Algorithm 1 on many states side by side.

The paper's first two figures take over 20 million SPSA steps, which is hours through ask and tell.
This does the same arithmetic on stacks, and a test holds it to the learner's results.
"""

import numpy as np

from qiskit_sgqsl._core.numerics.unbiased_bases import start_bases
from qiskit_sgqsl._core.run.plan import Gains


def algorithm_1(
    states: np.ndarray, steps: int, shots: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Return the spectral estimate of each state. ``shots=None`` means no shot noise."""
    count, dim, _ = states.shape
    gains = Gains()

    def observed(probabilities: np.ndarray, repeats: np.ndarray | int = 1) -> np.ndarray:
        probabilities = np.maximum(probabilities, 0)
        probabilities /= probabilities.sum(axis=-1, keepdims=True)
        if shots is None:
            return probabilities
        counts = rng.multinomial(shots * repeats, probabilities)
        return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)

    def expectation(operators: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("si,sij,sj->s", vectors.conj(), operators, vectors).real

    bases = start_bases(dim, rng)
    frequencies = observed(np.einsum("bik,sij,bjk->sbk", bases.conj(), states, bases).real)
    vector = np.concatenate(bases.swapaxes(1, 2))[frequencies.reshape(count, -1).argmax(axis=1)]
    vectors, values = np.zeros_like(states), np.zeros((count, dim))
    for index in range(dim):
        if index:
            nullspace = np.linalg.qr(vectors[:, :, :index], mode="complete")[0][:, :, index:]
            mixture = rng.normal(size=(count, dim - index, 2)) @ [1, 1j]
            vector = _normalized(np.einsum("sij,sj->si", nullspace, mixture))
        found = vectors @ vectors.conj().swapaxes(1, 2)
        for k in range(1, steps + 1):
            direction = rng.choice([-1, 1], size=(count, dim, 2)) @ [1, 1j]
            size = gains.perturbation_size / k**gains.perturbation_decay
            slope = 0
            for sign in (1, -1):
                probe = _normalized(vector + sign * size * direction)
                chance = expectation(states, probe)
                frequency = observed(np.stack([chance, 1 - chance], axis=1))[:, 0]
                values[:, index] += frequency / (2 * steps)
                slope += sign * (frequency - expectation(found, probe)) / (2 * size)
            step = gains.step_size / k**gains.step_decay * slope
            vector = _normalized(vector + step[:, None] * direction)
        vectors[:, :, index] = vector

    # What a state learned after its stop (S10) is dropped, and its eigenvalues are remeasured.
    is_kept = np.cumsum(values, axis=1) - values <= 1 - gains.epsilon
    frames = np.linalg.qr(vectors)[0]
    chances = np.einsum("sik,sij,sjk->sk", frames.conj(), states, frames).real
    remeasured = observed(chances, 2 * steps * np.maximum(dim - is_kept.sum(axis=1), 1))
    values = np.where(is_kept.all(axis=1, keepdims=True), values, remeasured * is_kept)
    values = np.where(values.any(axis=1, keepdims=True), values, is_kept)
    values /= values.sum(axis=1, keepdims=True)
    return (frames * values[:, None, :]) @ frames.conj().swapaxes(1, 2)


def _normalized(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
