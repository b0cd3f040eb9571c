"""The Fisher information of the settings used, and the errors that it allows.

The information depends on the settings alone, not on how they were chosen, so it holds under
adaptive sampling. The calibrated readout is among the parameters, and so widens the errors.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from qiskit_sgqsl._core.estimators.likelihood import PROBABILITY_FLOOR, Fit, Likelihood
from qiskit_sgqsl._core.linalg import dagger, tensor_product

_CHUNK_ENTRIES = 8_000_000


class Fisher:
    """The information around a fit.

    The parameters are the state's entries in its eigenbasis (the diagonal, then the real and the
    imaginary parts above it, in the rows within the rank), then the readout's.

    Attributes:
        bures_weights: The infidelity that a unit error in each of the state's parameters causes.
    """

    def __init__(self, likelihood: Likelihood, fit: Fit) -> None:
        self._likelihood = likelihood
        self._fit = fit
        self._rows, self._columns = np.triu_indices(fit.rank, k=1, m=likelihood.dim)
        self._assignment = likelihood.assignment(fit.assignments)
        self._readout_slopes = _readout_slopes(fit.assignments)
        pairs = np.tile(fit.values[self._rows] + fit.values[self._columns], 2)
        self.bures_weights = 1 / np.maximum(np.append(4 * fit.values[: fit.rank], pairs), 1e-12)

    def scores(self, bases: np.ndarray) -> np.ndarray:
        """Return ``S`` for each of a stack of bases, such that one shot informs by ``Sᵀ S``."""
        fit = self._fit
        amplitudes = bases.swapaxes(1, 2) @ fit.vectors.conj()
        overlaps = np.abs(amplitudes[..., : fit.rank]) ** 2
        coherences = 2 * amplitudes[..., self._rows] * amplitudes.conj()[..., self._columns]
        slopes = np.concatenate([overlaps, coherences.real, coherences.imag], axis=2)
        probabilities = ideal = overlaps @ fit.values[: fit.rank]
        if self._assignment is not None:
            slopes, probabilities = self._assignment @ slopes, ideal @ self._assignment.T
        if fit.assignments:
            by_readout = np.tensordot(ideal, self._readout_slopes, axes=(1, 2))
            slopes = np.concatenate([slopes, by_readout.swapaxes(1, 2)], axis=2)
        slopes /= np.sqrt(np.maximum(probabilities, PROBABILITY_FLOOR))[..., None]
        return slopes

    def information(self) -> np.ndarray:
        """Return the information in all shots so far."""
        likelihood = self._likelihood
        information = block_diag(
            # One copy's worth of prior keeps a direction that was never measured finite.
            np.diag(4 * self.bures_weights),
            *map(_calibration_information, likelihood.tallies, self._fit.assignments),
        )
        step = max(1, _CHUNK_ENTRIES // (likelihood.dim * len(information)))
        for first in range(0, len(likelihood.bases), step):
            chunk = slice(first, first + step)
            scores = self.scores(np.array([basis.matrix() for basis in likelihood.bases[chunk]]))
            scores *= np.sqrt(likelihood.shots[chunk, None, None])
            flat = scores.reshape(-1, len(information))
            information += flat.T @ flat
        information[np.diag_indices_from(information)] *= 1 + 1e-12
        return np.asarray(information)

    def draw_errors(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Return traceless Hermitian errors of the state, written in the fit's eigenbasis."""
        dim, rank = self._likelihood.dim, self._fit.rank
        factor = cholesky(self.information(), overwrite_a=True, check_finite=False)
        draws = solve_triangular(factor, rng.normal(size=(len(factor), number)), check_finite=False)
        ends = [rank, rank + len(self._rows), len(self.bures_weights)]
        diagonal, real, imaginary, _ = np.split(draws.T, ends, axis=1)
        errors = np.zeros((number, dim, dim), dtype=complex)
        errors[:, self._rows, self._columns] = real + 1j * imaginary
        errors += dagger(errors)
        errors[:, range(rank), range(rank)] = diagonal
        # A change of scale is independent of all the others, so it can be taken out afterwards.
        return errors - diagonal.sum(axis=1)[:, None, None] * np.diag(self._fit.values)


def _misreading_moves(size: int) -> np.ndarray:
    """Return for each off-diagonal entry the change that takes it from its column's diagonal."""
    readings, levels = np.nonzero(1 - np.eye(size))
    moves = np.zeros((len(readings), size, size))
    moves[range(len(readings)), readings, levels] = 1
    moves[range(len(readings)), levels, levels] = -1
    return moves


def _readout_slopes(parts: Sequence[np.ndarray]) -> np.ndarray:
    slopes = [
        tensor_product([*parts[:index], _misreading_moves(len(part)), *parts[index + 1 :]])
        for index, part in enumerate(parts)
    ]
    return np.concatenate(slopes) if slopes else np.empty(0)


def _calibration_information(tally: np.ndarray, part: np.ndarray) -> np.ndarray:
    scaled = _misreading_moves(len(part)) * np.sqrt((tally.sum(axis=0) + 1) / part)
    flat = scaled.reshape(len(scaled), -1)
    return flat @ flat.T
