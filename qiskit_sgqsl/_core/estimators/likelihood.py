"""The likelihood of all counts, and its maximum over the states of a given rank.

For counts n, Born probabilities p(ρ) and an assignment matrix A, the fit maximises

    Σ n log(A p(ρ)) + β log det ρ.

The second term is the hedging of Blume-Kohout, arXiv:1001.2029: it adds about β counts to each
eigenvalue, so that none is claimed to be exactly zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

from qiskit_sgqsl._core.estimators.born_maps import BornMap
from qiskit_sgqsl._core.model.bases import structured_basis
from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.model.readout import Readout
from qiskit_sgqsl._core.numerics.linalg import dagger, from_spectrum, spectrum, tensor_product

PROBABILITY_FLOOR = 1e-15
# β of the hedging term: half a count for each eigenvalue, as in Jeffreys' prior.
HEDGE = 0.5
# Half a count in every cell keeps a readout error that was never seen from being ruled out.
CALIBRATION_PRIOR = 0.5
_MOST_STEPS = 5000
# The largest gradient at convergence, in units of about one standard error.
_TOLERANCE = 4e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximum of the likelihood.

    Attributes:
        values: All ``d`` eigenvalues of the state, largest first, zero past the rank.
        vectors: The eigenvectors, as columns.
        rank: The rank that the fit was held to.
        assignments: The fitted assignment matrix of each calibrated part.
        hedge: The weight of the hedging term.
        deviance: Twice the log-likelihood by which the fit falls short of the frequencies.
        converged: Whether the gradient vanished.
    """

    values: np.ndarray
    vectors: np.ndarray
    rank: int
    assignments: Sequence[np.ndarray]
    hedge: float
    deviance: float
    converged: bool

    @cached_property
    def state(self) -> np.ndarray:
        """The density matrix."""
        return from_spectrum(self.values, self.vectors)


class Likelihood:
    """The multinomial likelihood of a history, with the readout model inside.

    Attributes:
        bases: The bases in which the state was measured.
        counts: Their counts.
        tallies: The calibration counts of each part of the readout.
    """

    def __init__(self, history: Sequence[Iteration], readout: Readout) -> None:
        self.history = history
        self.readout = readout
        settings = [setting for iteration in history for setting in iteration.request.settings]
        counts = np.concatenate([iteration.counts for iteration in history])
        measured = counts.any(axis=1)
        calibrating = np.array([setting.prepared is not None for setting in settings])
        self.dim = counts.shape[1]
        self.bases = [
            structured_basis(settings[row]) for row in np.flatnonzero(measured & ~calibrating)
        ]
        if not self.bases:
            raise ValueError("There are no counts of the state to estimate it from.")
        self.counts = counts[measured & ~calibrating]
        self.shots = self.counts.sum(axis=1)
        self.copies = float(self.shots.sum())
        prepared = [setting.prepared for setting in settings if setting.prepared is not None]
        self.tallies = readout.tallies(prepared, counts[calibrating])
        self.born = BornMap(self.bases, self.dim)
        self._inverse_frequencies = self.shots[:, None] / np.where(self.counts, self.counts, 1)

    def assignment(self, parts: Sequence[np.ndarray]) -> np.ndarray | None:
        """Return the whole assignment matrix, or ``None`` for a perfect readout."""
        return tensor_product(parts) if parts else self.readout.known

    def misread_rate(self, fit: Fit) -> float:
        """Return the chance to misread outcome 0, to which steering sends the most copies."""
        assignment = self.assignment(fit.assignments)
        return 0.0 if assignment is None else float(1 - assignment[0, 0])

    def probabilities(self, state: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the chance of each reading in each basis."""
        return _read(self.born.probabilities(state), self.assignment(parts))

    def deviance(self, state: np.ndarray, parts: Sequence[np.ndarray]) -> float:
        """Return twice the log-likelihood by which a state falls short of the frequencies."""
        return self._deviance(self.probabilities(state, parts), parts)

    def deviances_along(self, first: Fit, second: Fit, steps: np.ndarray) -> np.ndarray:
        """Return the deviances on the line that has ``first`` at step 0 and ``second`` at 1."""
        start, end = (
            [self.probabilities(fit.state, fit.assignments), *fit.assignments]
            for fit in (first, second)
        )
        deviances = []
        for step in steps:
            table, *parts = (a + step * (b - a) for a, b in zip(start, end, strict=True))
            deviances.append(self._deviance(np.maximum(table, PROBABILITY_FLOOR), parts))
        return np.array(deviances)

    def _deviance(self, probabilities: np.ndarray, parts: Sequence[np.ndarray]) -> float:
        shortfall = self.shortfall(probabilities)
        for tally, part in zip(self.tallies, parts, strict=True):
            expected = np.maximum(part * tally.sum(axis=0), PROBABILITY_FLOOR)
            shortfall += xlogy(tally, tally / expected).sum()
        return 2 * shortfall

    def parameters(self, rank: int) -> int:
        """Return the number of free real parameters in a fit of this rank."""
        readout = sum(tally.size - len(tally) for tally in self.tallies)
        return rank * (2 * self.dim - rank) - 1 + readout

    def maximize(
        self, rank: int, start: Fit | None = None, *, hedge: float = 0.0, background: float = 0.0
    ) -> Fit:
        """Return the most likely state of at most this rank.

        The state is written ``T T†``. Distance in ``T`` is Bures distance, in which adaptive
        measurements are about equally sensitive in all directions, so L-BFGS needs few steps.

        Args:
            rank: The number of columns of ``T``.
            start: The fit to start from. By default, the estimate that steered last.
            hedge: Adds ``hedge × log det(T† T)``, which holds eigenvalues off zero.
            background: Adds this multiple of the identity to ``T T†``.
        """
        values, vectors = self._starting_spectrum(start)
        # A column that starts at zero has no gradient and would stay there.
        values = np.maximum(values[:rank], 1 / (self.copies + self.dim))
        factor = vectors[:, :rank] * np.sqrt(values / values.sum() * self.copies)
        parts = start.assignments if start else self._calibrated_parts()
        point = np.concatenate(
            [
                np.ascontiguousarray(factor, dtype=complex).view(float).ravel(),
                *(np.sqrt(part * self.copies).ravel() for part in parts),
            ]
        )
        result = minimize(
            self._objective,
            point,
            args=(rank, hedge, background * np.eye(self.dim)),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": _TOLERANCE, "ftol": 0, "maxiter": _MOST_STEPS, "maxcor": 12},
        )
        factor, amplitudes = self._unpack(result.x, rank)
        values, vectors = spectrum(factor @ dagger(factor))
        values[rank:] = 0
        values = values / self.copies + background
        values /= values.sum()
        parts = [amplitude**2 / (amplitude**2).sum(axis=0) for amplitude in amplitudes]
        deviance = self.deviance(from_spectrum(values, vectors), parts)
        # Rounding can end the line search just short of the tolerance.
        converged = bool(np.abs(result.jac).max() <= max(0.1, 1e-6 * np.sqrt(self.copies)))
        return Fit(values.copy(), vectors.copy(), rank, parts, hedge, deviance, converged)

    def _starting_spectrum(self, start: Fit | None) -> tuple[np.ndarray, np.ndarray]:
        if start:
            return start.values, start.vectors
        derived_from = self.history[-1].request.derived_from
        if "eigenvalues" in derived_from:
            return derived_from["eigenvalues"], derived_from["frame"]
        # Linear inversion, exact for bases that are spread evenly.
        values, vectors = spectrum(self.born.adjoint(self.counts) / self.copies)
        return np.maximum((self.dim + 1) * values - 1, 0.01 / self.dim), vectors

    def _calibrated_parts(self) -> list[np.ndarray]:
        tallies = [tally + CALIBRATION_PRIOR for tally in self.tallies]
        return [tally / tally.sum(axis=0) for tally in tallies]

    def _unpack(self, point: np.ndarray, rank: int) -> tuple[np.ndarray, list[np.ndarray]]:
        end = 2 * self.dim * rank
        factor = point[:end].view(complex).reshape(self.dim, rank)
        amplitudes = []
        for tally in self.tallies:
            amplitudes.append(point[end : end + tally.size].reshape(tally.shape))
            end += tally.size
        return factor, amplitudes

    def shortfall(self, probabilities: np.ndarray) -> float:
        """Return the log-likelihood by which these fall short of the frequencies of the state."""
        return -float(np.vdot(self.counts, np.log(probabilities * self._inverse_frequencies)))

    def _objective(
        self, point: np.ndarray, rank: int, hedge: float, background: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the negative log-likelihood and its gradient.

        The trace is left free and charged for, as in a Poisson model; the optimum is the same.
        """
        factor, amplitudes = self._unpack(point, rank)
        norms = [(amplitude**2).sum(axis=0) for amplitude in amplitudes]
        parts = [amplitude**2 / norm for amplitude, norm in zip(amplitudes, norms, strict=True)]
        assignment = self.assignment(parts)
        ideal = self.born.probabilities(factor @ dagger(factor) / self.copies + background)
        probabilities = _read(ideal, assignment)
        value = self.shortfall(probabilities) + np.vdot(factor, factor).real - self.copies
        weights = self.counts / probabilities
        pull = self.born.adjoint(weights if assignment is None else weights @ assignment)
        gradient = factor - pull @ factor / self.copies
        if hedge:
            gram = dagger(factor) @ factor
            value -= hedge * np.linalg.slogdet(gram)[1]
            gradient -= hedge * factor @ np.linalg.inv(gram)
        gradients = [2 * gradient.view(float).ravel()]
        if parts:
            expected = _part_tallies((weights.T @ ideal) * assignment, parts)
            for index, part in enumerate(parts):
                calibration = self.tallies[index] + CALIBRATION_PRIOR
                value -= xlogy(calibration, part).sum()
                tally, amplitude = calibration + expected[index], amplitudes[index]
                slope = amplitude * tally.sum(axis=0) / norms[index] - tally / amplitude
                gradients.append(2 * slope.ravel())
        return value, np.concatenate(gradients)


def _read(ideal: np.ndarray, assignment: np.ndarray | None) -> np.ndarray:
    return np.maximum(ideal if assignment is None else ideal @ assignment.T, PROBABILITY_FLOOR)


def _part_tallies(joint: np.ndarray, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Sum a table of (reading, true outcome) over all parts but one, for each part."""
    tallies = []
    low = 1
    for part in parts:
        shape = (len(joint) // (low * len(part)), len(part), low)
        tallies.append(joint.reshape(shape * 2).sum(axis=(0, 2, 3, 5)))
        low *= len(part)
    return tallies
