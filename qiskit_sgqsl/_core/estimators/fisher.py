"""The Fisher information of the settings used, and the errors that it allows.

For parameters θ and outcome probabilities p it is I = Σ shots × (∂p/∂θ)(∂p/∂θ)ᵀ / p, and the errors
of a fit have the covariance I⁻¹. It depends on the settings alone, not on how they were chosen, so
it holds under adaptive sampling. The calibrated readout is among the parameters.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from qiskit_sgqsl._core.estimators.likelihood import PROBABILITY_FLOOR, Fit, Likelihood
from qiskit_sgqsl._core.numerics.linalg import dagger, tensor_product

_CHUNK_ENTRIES = 1_000_000
# Forming the information costs O(d⁶), which overtakes the whole run past 5 qubits.
_MOST_DENSE_PARAMETERS = 1100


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
        self._readout_slopes = _readout_slopes(fit.assignments, likelihood.dim)
        pairs = np.tile(fit.values[self._rows] + fit.values[self._columns], 2)
        self.bures_weights = 1 / np.maximum(np.append(4 * fit.values[: fit.rank], pairs), 1e-12)
        # One copy's worth of information keeps a direction that was never measured finite.
        self._prior = 4 * self.bures_weights
        self._calibration = list(map(_calibration_information, likelihood.tallies, fit.assignments))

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
        information = block_diag(np.diag(self._prior), *self._calibration)
        for bases, shots in self._chunks(len(information)):
            scores = self.scores(bases)
            scores *= np.sqrt(shots[:, None, None])
            flat = scores.reshape(-1, len(information))
            information += flat.T @ flat
        information[np.diag_indices_from(information)] *= 1 + 1e-12
        return np.asarray(information)

    def draw_errors(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Return traceless Hermitian errors of the state, written in the fit's eigenbasis."""
        if len(self._prior) > _MOST_DENSE_PARAMETERS:
            draws = self._iterative_draws(number, rng)
        else:
            information = self.information()
            information[np.diag_indices(len(self._prior))] += self._hedge_curvature()
            factor = cholesky(information, overwrite_a=True, check_finite=False)
            draws = solve_triangular(factor, rng.normal(size=(len(factor), number))).T
        errors = self._as_matrices(draws)
        # A change of scale is independent of all the others, so it can be taken out afterwards.
        return errors - np.trace(errors, axis1=1, axis2=2)[:, None, None] * np.diag(
            self._fit.values
        )

    def _iterative_draws(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Solve for the response to simulated shot noise, without forming the information."""
        likelihood, fit = self._likelihood, self._fit
        ideal = likelihood.born.probabilities(fit.state)
        weights = likelihood.shots[:, None] / likelihood.probabilities(fit.state, fit.assignments)
        assignment = np.eye(likelihood.dim) if self._assignment is None else self._assignment
        size = len(self._prior)
        curvature = self._prior + self._hedge_curvature()
        calibration = block_diag(np.empty((0, 0)), *self._calibration)
        scale = 1 / np.sqrt(np.append(curvature + self._rough_diagonal(), np.diag(calibration)))

        def to_parameters(table: np.ndarray) -> np.ndarray:
            pull = dagger(fit.vectors) @ likelihood.born.adjoint(table @ assignment) @ fit.vectors
            pairs = 2 * pull[self._rows, self._columns]
            readout = np.tensordot(self._readout_slopes, table.T @ ideal)
            return np.concatenate([np.diag(pull)[: fit.rank].real, pairs.real, pairs.imag, readout])

        def apply(scaled: np.ndarray) -> np.ndarray:
            point = scale * scaled
            change = fit.vectors @ self._as_matrices(point[None])[0] @ dagger(fit.vectors)
            table = likelihood.born.probabilities(change) @ assignment.T
            table += ideal @ np.tensordot(point[size:], self._readout_slopes, axes=1).T
            direct = np.append(curvature * point[:size], calibration @ point[size:])
            return scale * (to_parameters(weights * table) + direct)

        operator = LinearOperator((len(scale), len(scale)), apply, dtype=float)
        calibration_root = np.linalg.cholesky(calibration)
        draws = []
        for _ in range(number):
            noise = to_parameters(np.sqrt(weights) * rng.normal(size=weights.shape))
            noise[:size] += np.sqrt(curvature) * rng.normal(size=size)
            noise[size:] += calibration_root @ rng.normal(size=len(calibration))
            draws.append(scale * cg(operator, scale * noise, rtol=0.01, maxiter=500)[0])
        return np.array(draws)

    def _rough_diagonal(self) -> np.ndarray:
        """Return the information's diagonal for the state, averaged over phases."""
        fit = self._fit
        total = np.zeros((len(fit.values),) * 2)
        for bases, shots in self._chunks(len(fit.values)):
            overlaps = np.abs(bases.swapaxes(1, 2) @ fit.vectors.conj()) ** 2
            if self._assignment is None:
                probabilities = np.maximum(overlaps @ fit.values, PROBABILITY_FLOOR)
            else:
                probabilities = overlaps @ fit.values @ self._assignment.T + PROBABILITY_FLOOR
            weighted = overlaps * (shots[:, None] / probabilities)[..., None]
            total += np.tensordot(weighted, overlaps, axes=((0, 1), (0, 1)))
        pairs = np.tile(2 * total[self._rows, self._columns], 2)
        return np.append(np.diag(total)[: fit.rank], pairs)

    def _chunks(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the bases and their shots, a few at a time if each outcome needs a wide row."""
        likelihood = self._likelihood
        step = max(1, _CHUNK_ENTRIES // (likelihood.dim * width))
        for first in range(0, len(likelihood.bases), step):
            chunk = slice(first, first + step)
            yield (
                np.array([each.matrix() for each in likelihood.bases[chunk]]),
                likelihood.shots[chunk],
            )

    def _as_matrices(self, points: np.ndarray) -> np.ndarray:
        dim, rank = self._likelihood.dim, self._fit.rank
        ends = [rank, rank + len(self._rows), len(self._prior)]
        diagonal, real, imaginary, _ = np.split(points, ends, axis=1)
        matrices = np.zeros((len(points), dim, dim), dtype=complex)
        matrices[:, self._rows, self._columns] = real + 1j * imaginary
        matrices += dagger(matrices)
        matrices[:, range(rank), range(rank)] = diagonal
        return matrices

    def _hedge_curvature(self) -> np.ndarray:
        """Hedging limits the errors among small eigenvalues that the counts barely resolve."""
        fit = self._fit
        inverses = np.zeros(len(fit.values))
        inverses[: fit.rank] = 1 / np.maximum(fit.values[: fit.rank], 1e-12)
        pairs = np.tile(2 * inverses[self._rows] * inverses[self._columns], 2)
        return fit.hedge * np.append(inverses[: fit.rank] ** 2, pairs)


def _misreading_moves(size: int) -> np.ndarray:
    """Return for each off-diagonal entry the change that takes it from its column's diagonal."""
    readings, levels = np.nonzero(1 - np.eye(size))
    moves = np.zeros((len(readings), size, size))
    moves[range(len(readings)), readings, levels] = 1
    moves[range(len(readings)), levels, levels] = -1
    return moves


def _readout_slopes(parts: Sequence[np.ndarray], dim: int) -> np.ndarray:
    slopes = [
        tensor_product([*parts[:index], _misreading_moves(len(part)), *parts[index + 1 :]])
        for index, part in enumerate(parts)
    ]
    return np.concatenate([np.empty((0, dim, dim)), *slopes])


def _calibration_information(tally: np.ndarray, part: np.ndarray) -> np.ndarray:
    scaled = _misreading_moves(len(part)) * np.sqrt((tally.sum(axis=0) + 1) / part)
    flat = scaled.reshape(len(scaled), -1)
    return flat @ flat.T
