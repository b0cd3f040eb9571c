"""The likelihood around a fit, taken as Gaussian: an unbiased estimate, and draws of its error.

With the gradient g of the plain log-likelihood and the Fisher information I, the estimate is one
Newton step, ρ + I⁻¹ g. That is the weighted least-squares fit over all Hermitian matrices, as
probabilities are linear in the state. Its errors have the covariance I⁻¹.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import chdtrc

from qiskit_sgqsl._core.models.whole.fisher import Fisher
from qiskit_sgqsl._core.models.whole.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results.reconstruction import SIGNIFICANCE
from qiskit_sgqsl._core.run.bases import FrameBasis

# Forming the information costs O(d⁶), which overtakes the whole run past 5 qubits.
_MOST_DENSE_PARAMETERS = 1100
# A bar from n draws is itself uncertain by 1/√(2n): 6% and 12%, which costs under 1% of coverage.
_DENSE_DRAWS = 128
_ITERATIVE_DRAWS = 32
_DRAW_TOLERANCE = 0.02
_MOST_SOLVER_STEPS = 2000


@dataclass(frozen=True)
class LinearModel:
    """The likelihood around a fit, taken as Gaussian. Matrices are in the fit's eigenbasis.

    Attributes:
        unbiased: The fit after one Newton step that ignores positivity and hedging. It need not be
            a state, and for that very reason nothing linear in it is biased.
        errors: Draws of the error of ``unbiased``.
        hedged_errors: Draws of the smaller error that is left if the hedging is taken as a prior.
        deviance_drop: How much better ``unbiased`` explains the counts than the fit does.
        is_physical: Whether that gain is within chance. If it is not, no state explains the
            counts, and ``unbiased`` is left at the fit.
        converged: Whether all of these were solved for.
    """

    unbiased: np.ndarray
    errors: np.ndarray
    hedged_errors: np.ndarray
    deviance_drop: float
    is_physical: bool
    converged: bool


@single_threaded()
def linearize(likelihood: Likelihood, fit: Fit) -> LinearModel:
    """Return the linear model around a fit, within the states of its rank."""
    fisher = Fisher(likelihood, fit)
    solver = (_DenseSolver if fisher.size <= _MOST_DENSE_PARAMETERS else _IterativeSolver)(fisher)

    def as_changes(points: np.ndarray) -> np.ndarray:
        return _keeping_trace(fisher.as_matrices(np.atleast_2d(points)), fit)

    errors = as_changes(solver.draws(None))
    hedged = as_changes(solver.draws(fisher.hedge_curvature())) if fit.hedge else errors.copy()
    gradient = fisher.gradient()
    step = solver.solve(gradient)
    drop = float(gradient @ step)
    # Each parameter can gain 1 on average, and each eigenvalue 1 more for its hedging.
    is_physical = (
        chdtrc(likelihood.parameters(fit.rank) + likelihood.dim, max(drop, 0)) > SIGNIFICANCE
    )
    unbiased = np.diag(fit.values) + as_changes(step)[0] * is_physical
    if fit.rank < likelihood.dim:
        # A noisy eigenvector has weight in the true nullspace, for which the fit has compensated.
        weight = _nullspace_weight(hedged, fit)
        unbiased += as_changes(solver.solve(fisher.gradient_of(weight)))[0] - _keeping_trace(
            weight, fit
        )
    # Bases follow the frame only in part, so this bias lies between none and all of the formula's.
    # Half is taken out, and ±2σ covers both ends.
    bias = np.diag(_steering_bias(errors, likelihood, fit))
    errors += np.resize([1, -1], (len(errors), 1, 1)) * bias / 4
    return LinearModel(unbiased - bias / 2, errors, hedged, drop, is_physical, solver.converged)


def steered_share(likelihood: Likelihood) -> float:
    """Return the share of the copies whose bases turned with the estimate, noise and all.

    Product bases cannot turn with an entangled frame, so they do not count.
    """
    if len(likelihood.records.history) == 1:
        return 0.0
    is_steered = [isinstance(basis, FrameBasis) for basis in likelihood.bases]
    return float(likelihood.shots[is_steered].sum() / likelihood.copies)


def _keeping_trace(changes: np.ndarray, fit: Fit) -> np.ndarray:
    """Return what is left of changes once the state is normalised again."""
    return changes - np.einsum("...ii", changes)[..., None, None] * np.diag(fit.values)


def _nullspace_weight(errors: np.ndarray, fit: Fit) -> np.ndarray:
    """Return the mean second-order change, ε† λ⁻¹ ε, that holds a state at its rank."""
    outward, values = errors[:, : fit.rank, fit.rank :], fit.values[: fit.rank]
    # This is 1/λ for a small error, and stays right for one that is as large as λ.
    inverses = 2 / (values + np.sqrt(values**2 + 4 * (np.abs(outward) ** 2).sum(axis=2)))
    rows = (outward * np.sqrt(inverses)[..., None]).reshape(-1, outward.shape[2])
    return np.pad(rows.conj().T @ rows / len(errors), (fit.rank, 0))


def _steering_bias(errors: np.ndarray, likelihood: Likelihood, fit: Fit) -> np.ndarray:
    """Return the bias of the eigenvalues that comes from turning the bases with the estimate.

    Steered bases measure eigenvalues better than coherences, but in a frame that is off by the
    earlier counts' noise, and those same counts help to turn the result back. To first order
    each pair i, j adds −2 (V − C)(eᵢ − eⱼ) / (λᵢ − λⱼ), with V the variance of its coherence
    and C the covariance of the eigenvalues. For bases that favour no direction this vanishes.
    """
    share = steered_share(likelihood)
    if not share:
        return np.zeros(likelihood.dim)
    variances = np.mean(np.abs(errors) ** 2, axis=0)
    diagonals = np.einsum("kii->ki", errors).real
    gaps = np.subtract.outer(fit.values, fit.values)
    # The frame does not follow a gap that is within two standard errors of zero.
    inverse_gaps = gaps / (gaps**2 + 8 * variances + 1e-300)
    inverse_gaps[fit.rank :] = inverse_gaps[:, fit.rank :] = 0
    shift = diagonals.T @ (diagonals @ inverse_gaps.sum(axis=1)) / len(errors)
    return 2 * share * (shift - (variances * inverse_gaps).sum(axis=1))


class _DenseSolver:
    """Factors the information."""

    converged = True

    def __init__(self, fisher: Fisher) -> None:
        self._information = fisher.information()
        self._factor = cholesky(self._information, check_finite=False)
        self._noise = np.random.default_rng(0).normal(size=(fisher.size, _DENSE_DRAWS))
        if fisher.size <= _DENSE_DRAWS:
            # Orthogonal rows make the covariance of the draws exact.
            self._noise = np.linalg.qr(self._noise.T)[0].T * np.sqrt(_DENSE_DRAWS)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        return cho_solve((self._factor, False), gradient, check_finite=False)

    def draws(self, curvature: np.ndarray | None) -> np.ndarray:
        factor = self._factor
        if curvature is not None:
            factor = cholesky(self._information + np.diag(curvature), check_finite=False)
        return solve_triangular(factor, self._noise, check_finite=False).T


class _IterativeSolver:
    """Uses conjugate gradients, which never form the information."""

    def __init__(self, fisher: Fisher) -> None:
        self._fisher = fisher
        self._diagonal = fisher.rough_diagonal()
        self._rng = np.random.default_rng(0)
        self.converged = True

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        return self._solve(gradient, np.zeros(len(gradient)), _DRAW_TOLERANCE / 10)

    def draws(self, curvature: np.ndarray | None) -> np.ndarray:
        # Hedged draws only serve for sums over all parameters, which few of them settle.
        number = _ITERATIVE_DRAWS if curvature is None else _ITERATIVE_DRAWS // 4
        added = np.zeros(self._fisher.size) if curvature is None else curvature
        noises = (
            self._fisher.noise(self._rng) + np.sqrt(added) * self._rng.normal(size=len(added))
            for _ in range(number)
        )
        return np.array([self._solve(noise, added, _DRAW_TOLERANCE) for noise in noises])

    def _solve(self, gradient: np.ndarray, curvature: np.ndarray, tolerance: float) -> np.ndarray:
        scale = 1 / np.sqrt(self._diagonal + curvature)
        operator = LinearOperator(
            (len(scale), len(scale)),
            lambda point: scale * (self._fisher.apply(scale * point) + curvature * scale * point),
            dtype=float,
        )
        point, failure = cg(operator, scale * gradient, rtol=tolerance, maxiter=_MOST_SOLVER_STEPS)
        self.converged &= not failure
        return scale * point
