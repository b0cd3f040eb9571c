"""The likelihood around a fit, taken as Gaussian: an unbiased estimate, and draws of its error.

With the gradient g of the plain log-likelihood and the Fisher information I, the estimate is one
Newton step, ρ + I⁻¹ g. That is the weighted least-squares fit over all Hermitian matrices, as
probabilities are linear in the state. Its errors have the covariance I⁻¹.
"""

from dataclasses import dataclass

import numpy as np

from qiskit_sgqsl._core.models.whole.fisher import Fisher
from qiskit_sgqsl._core.models.whole.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.models.whole.scatter import Residuals
from qiskit_sgqsl._core.models.whole.solvers import solver_for
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.significance import SIGNIFICANCE

# Below this share of the noise, correcting a purity for all of it is wrong by less than its bar.
_OPEN_SHARE = 0.1


@dataclass(frozen=True)
class LinearModel:
    """The likelihood around a fit, taken as Gaussian. Matrices are in the fit's eigenbasis.

    Attributes:
        unbiased: The fit after one Newton step that ignores positivity and hedging. It need not be
            a state, and for that very reason nothing linear in it is biased.
        errors: Draws of the error of ``unbiased``.
        hedged_errors: Draws of the smaller error that is left if the hedging is taken as a prior.
        is_open: Whether much of ``errors`` is in directions that the bases do not measure, as when
            they are few. There ``unbiased`` stays at the fit, and has no such noise to correct for.
        residuals: What ``unbiased`` leaves unexplained.
        is_physical: Whether it beats the fit by no more than chance. If it does, no state explains
            the counts, and ``unbiased`` is left at the fit.
        error_scale: By how much the scatter between bases has widened ``errors``.
        converged: Whether all of these were solved for.
    """

    unbiased: np.ndarray
    errors: np.ndarray
    hedged_errors: np.ndarray
    is_open: bool
    residuals: Residuals
    is_physical: bool
    error_scale: float
    converged: bool


@single_threaded()
def linearize(likelihood: Likelihood, fit: Fit) -> LinearModel:
    """Return the linear model around a fit, within the states of its rank."""
    fisher = Fisher(likelihood, fit)
    solver = solver_for(fisher)

    def as_changes(points: np.ndarray) -> np.ndarray:
        return _keeping_trace(fisher.as_matrices(np.atleast_2d(points)), fit)

    step = solver.solve(fisher.gradient())
    residuals = Residuals(likelihood, fit, fisher, solver, step)
    by_calibration = np.reshape(fisher.calibration_gradients(), (-1, fisher.size))
    others = np.vstack([by_calibration, *residuals.slip_gradients()])
    scale, error_scale = np.sqrt(residuals.scatter.uniform), 1.0
    errors = as_changes(solver.draws(None, scale, others))
    hedged = (
        as_changes(solver.draws(fisher.hedge_curvature(), scale, others))
        if fit.hedge
        else errors.copy()
    )
    left_open = as_changes(solver.solve(fisher.prior_noise(np.random.default_rng(0)), roughly=True))
    is_open = bool(np.mean(np.abs(left_open) ** 2) > _OPEN_SHARE * np.mean(np.abs(errors) ** 2))
    if residuals.scatter.slip_variance:
        narrow = as_changes(solver.draws(None, 1.0, by_calibration))
        error_scale = np.sqrt(np.mean(np.abs(errors) ** 2) / np.mean(np.abs(narrow) ** 2))
    # Each parameter can gain 1 on average, and each eigenvalue 1 more for its hedging.
    gainers = likelihood.parameters(fit.rank) + likelihood.dim
    is_physical = residuals.chance_of_gain(residuals.drop, gainers) > SIGNIFICANCE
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
    error_scale = float(max(error_scale, scale))
    return LinearModel(
        unbiased - bias / 2,
        errors,
        hedged,
        is_open,
        residuals,
        is_physical,
        error_scale,
        solver.converged,
    )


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
    share = likelihood.steered_share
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
