"""Test whether one fixed state, measured in the bases that were asked for, explains the counts.

The deviance 2 Σ n log(n / expected) is χ²-distributed, less one degree of freedom for each fitted
parameter. That rule fails where positivity holds a fit back (Scholten and Blume-Kohout,
arXiv:1609.04385), so the deviance is taken at the unbiased estimate, which nothing holds back.
"""

import numpy as np
from scipy.special import chdtrc, xlogy

from qiskit_sgqsl._core.models.whole.likelihood import PROBABILITY_FLOOR, Fit, Likelihood
from qiskit_sgqsl._core.models.whole.linear_model import LinearModel, steered_share
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results.reconstruction import SIGNIFICANCE, Verdict
from qiskit_sgqsl._core.run.bases import pool_ignored
from qiskit_sgqsl._core.run.records import Records

_SIMULATED_CELLS = 40_000
# From this expected count on, an outcome's deviance has its χ² moments to about 1%.
_WELL_FILLED = 30
# Drift is named as the cause of a misfit if it explains this share of the excess deviance.
_DRIFT_SHARE = 1 / 3
# Bases that follow the noise of earlier counts leave the fit less of it to absorb: by up to this
# share of the parameters, at six qubits with crowded eigenvalues. Both tests allow for that.
_NOT_ABSORBED = 1 / 4


@single_threaded()
def misfit_verdict(likelihood: Likelihood, fit: Fit, model: LinearModel) -> Verdict:
    """Return the verdict on a fit."""
    mean, variance = _misfit_moments(likelihood, fit)
    parameters = likelihood.parameters(fit.rank)
    freedom = mean - parameters
    allowance = _NOT_ABSORBED * steered_share(likelihood) * parameters
    deviance = max(_misfit(likelihood, fit) - model.deviance_drop, 0)
    misfits = not model.is_physical
    deviance += model.deviance_drop if misfits else 0
    chisq = None
    if (
        min(freedom, _free_cells(likelihood).sum() + likelihood.readout_parameters - parameters)
        >= 1
    ):
        chisq = deviance / freedom
        scale = max((variance - 2 * parameters) / (2 * freedom), 1)
        misfits |= chdtrc((freedom + allowance) / scale, deviance / scale) < SIGNIFICANCE
    if not fit.converged:
        return Verdict(chisq, "The likelihood fit did not converge.")
    if not model.converged:
        return Verdict(chisq, "The solver for the error bars did not converge.")
    halves = _fits_of_halves(likelihood, fit)
    if not all(half.converged for half in halves):
        return Verdict(chisq, "The fit of the test for drift did not converge.")
    change = max(fit.deviance - sum(half.deviance for half in halves), 0)
    changed = chdtrc(parameters + allowance, change) < SIGNIFICANCE
    # A faulty measurement makes the halves differ too, but leaves each at odds with itself.
    if changed and (not misfits or change - parameters > _DRIFT_SHARE * (deviance - freedom)):
        return Verdict(
            chisq,
            "The early and the late iterations disagree: the state or the measurement drifted "
            "during the run. Miscalibrated basis changes or unmitigated readout can do this too.",
        )
    if misfits:
        size = f"reduced χ² {chisq:.3g} on {freedom:.0f} degrees of freedom" if chisq else ""
        return Verdict(
            chisq,
            f"No single state of rank {fit.rank} fits the counts "
            f"({size or 'they need a negative eigenvalue'}). Likely causes: a miscalibrated basis "
            "change, readout error that is not mitigated, drift, or a rank fixed too low.",
        )
    return Verdict(chisq, None)


def _free_cells(likelihood: Likelihood) -> np.ndarray:
    """Return for each basis the number of its counts that can vary, given their sum."""
    return (likelihood.counts.shape[1] >> np.bitwise_count(likelihood.ignored).astype(int)) - 1


def _misfit(likelihood: Likelihood, fit: Fit) -> float:
    """Return the deviance of the state's counts, and Pearson's χ² of the calibration's.

    Each calibration count has a parameter of its own, and Pearson's form is the one that the Newton
    step then cancels exactly, however small the count.
    """
    misfit = 2 * likelihood.shortfall(likelihood.expected(fit))
    for tally, part in zip(likelihood.tallies, fit.assignments, strict=True):
        expected = np.maximum(part * tally.sum(axis=0), PROBABILITY_FLOOR)
        misfit += np.sum((tally - expected) ** 2 / expected)
    return misfit


def _misfit_moments(likelihood: Likelihood, fit: Fit) -> tuple[float, float]:
    """Return the mean and variance of ``_misfit`` for counts that do follow the fit.

    The χ² values hold for well-filled outcomes. Steering makes some rare on purpose, so the
    bases that have any are simulated.
    """
    expected = likelihood.expected(fit)
    rare = expected.min(axis=1) < _WELL_FILLED
    mean = float(_free_cells(likelihood)[~rare].sum() + likelihood.readout_parameters)
    variance = 2 * mean
    if rare.any():
        shots = np.maximum(np.round(likelihood.counts[rare].sum(axis=1)), 1).astype(np.int64)
        chances = expected[rare] / expected[rare].sum(axis=1, keepdims=True)
        repeats = int(np.clip(_SIMULATED_CELLS // chances.size, 20, 200))
        drawn = np.random.default_rng(0).multinomial(shots, chances, size=(repeats, len(chances)))
        counts = pool_ignored(drawn.transpose(1, 2, 0), likelihood.ignored[rare])
        deviances = 2 * xlogy(counts, counts / (shots[:, None] * chances)[..., None]).sum(axis=1)
        mean += deviances.mean(axis=1).sum()
        variance += deviances.var(axis=1, ddof=1).sum() * (1 + 1 / repeats)
    return mean, variance


def _fits_of_halves(likelihood: Likelihood, fit: Fit) -> list[Fit]:
    """Return a fit of the early copies and one of the late, if they can be told apart."""
    history = [iteration for iteration in likelihood.records.history if iteration.state_copies]
    if len(history) < 2:
        return [fit]
    spent = np.cumsum([iteration.copies for iteration in history])
    middle = int(np.abs(spent[:-1] - spent[-1] / 2).argmin()) + 1
    plan = likelihood.records.plan
    halves = (Likelihood(Records(plan, part)) for part in (history[:middle], history[middle:]))
    return [half.maximize(fit.rank, fit, hedge=fit.hedge) for half in halves]
