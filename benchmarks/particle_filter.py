"""The Bayesian mean of a density matrix, by a particle filter with Liu–West resampling."""

import numpy as np

_LIU_WEST = 0.9
_LEAST_EFFECTIVE_SHARE = 0.5


class ParticleFilter:
    """Weighted states, drawn at first from the Hilbert–Schmidt prior.

    A Hermitian matrix is held as the real matrix ``Re + Im``, which keeps inner products.
    """

    def __init__(self, dim: int, particles: int, rng: np.random.Generator) -> None:
        self._dim = dim
        self._rng = rng
        factors = rng.normal(size=(particles, dim, dim, 2)) @ [1, 1j]
        self._reset(factors @ factors.conj().swapaxes(1, 2))

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean."""
        return self._matrices(self._weights @ self._points)

    def update(self, probe: np.ndarray, hits: float, shots: float) -> None:
        """Take in that ``hits`` of ``shots`` copies were found in the state ``probe``."""
        projector = np.outer(probe, probe.conj())
        chances = np.clip(
            self._points @ (projector.real + projector.imag).ravel(), 1e-12, 1 - 1e-12
        )
        self._log_weights += hits * np.log(chances) + (shots - hits) * np.log1p(-chances)
        weights = np.exp(self._log_weights - self._log_weights.max())
        self._weights = weights / weights.sum()
        if 1 / np.sum(self._weights**2) < _LEAST_EFFECTIVE_SHARE * len(weights):
            self._resample()

    def _resample(self) -> None:
        points, weights = self._points, self._weights
        mean = weights @ points
        values, vectors = np.linalg.eigh((points - mean).T * weights @ (points - mean))
        spread = vectors * np.sqrt((1 - _LIU_WEST**2) * np.maximum(values, 0))
        parents = self._rng.choice(points, size=len(points), p=weights)
        noise = self._rng.normal(size=points.shape) @ spread.T
        children = self._matrices(_LIU_WEST * parents + (1 - _LIU_WEST) * mean + noise)
        values, vectors = np.linalg.eigh(children)
        self._reset((vectors * np.maximum(values, 0)[:, None]) @ vectors.conj().swapaxes(1, 2))

    def _reset(self, states: np.ndarray) -> None:
        states = states / np.trace(states, axis1=1, axis2=2).real[:, None, None]
        self._points = (states.real + states.imag).reshape(len(states), -1)
        self._log_weights = np.zeros(len(states))
        self._weights = np.full(len(states), 1 / len(states))

    def _matrices(self, points: np.ndarray) -> np.ndarray:
        square = points.reshape(*points.shape[:-1], self._dim, self._dim)
        return (square * (1 + 1j) + square.swapaxes(-1, -2) * (1 - 1j)) / 2
