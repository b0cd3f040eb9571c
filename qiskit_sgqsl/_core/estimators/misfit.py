"""Test whether one fixed state, measured in the bases that were asked for, explains the counts.

The deviance 2 Σ n log(n / expected) is χ²-distributed, less one degree of freedom for each fitted
parameter. That rule fails where positivity holds a fit back (Scholten and Blume-Kohout,
arXiv:1609.04385), so the deviance is taken at the unbiased estimate, which nothing holds back.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, xlogy

from qiskit_sgqsl._core.estimators.likelihood import PROBABILITY_FLOOR, Fit, Likelihood
from qiskit_sgqsl._core.estimators.linear_model import LinearModel

# Each of the two tests raises a false alarm about this often.
_SIGNIFICANCE = 0.002
_SIMULATED_CELLS = 40_000
# From this expected count on, an outcome's deviance has its χ² moments to about 1%.
_WELL_FILLED = 30
# Drift is named as the cause of a misfit if it explains this share of the excess deviance.
_DRIFT_SHARE = 1 / 3


@dataclass(frozen=True)
class Verdict:
    """The reduced χ² (``None`` if the fit leaves no freedom), and what is wrong, if anything."""

    chisq: float | None
    problem: str | None


def judge(likelihood: Likelihood, fit: Fit, model: LinearModel) -> Verdict:
    """Return the verdict on a fit."""
    mean, variance = _misfit_moments(likelihood, fit)
    parameters = likelihood.parameters(fit.rank)
    freedom = mean - parameters
    deviance = max(_misfit(likelihood, fit) - model.deviance_drop, 0)
    chisq, misfits = None, False
    if freedom >= 1:
        chisq = deviance / freedom
        scale = max((variance - 2 * parameters) / (2 * freedom), 1)
        misfits = chdtrc(freedom / scale, deviance / scale) < _SIGNIFICANCE
    if not fit.converged:
        return Verdict(chisq, "The likelihood fit did not converge.")
    if not model.converged:
        return Verdict(chisq, "The solver for the error bars did not converge.")
    halves = _fits_of_halves(likelihood, fit)
    if not all(half.converged for half in halves):
        return Verdict(chisq, "The fit of the test for drift did not converge.")
    change = max(fit.deviance - sum(half.deviance for half in halves), 0)
    changed = chdtrc(parameters, change) < _SIGNIFICANCE
    # A faulty measurement makes the halves differ too, but leaves each at odds with itself.
    if changed and (not misfits or change - parameters > _DRIFT_SHARE * (deviance - freedom)):
        return Verdict(
            chisq,
            "The early and the late iterations disagree: the state or the measurement drifted "
            "during the run. Miscalibrated basis changes or unmitigated readout can do this too.",
        )
    if misfits:
        return Verdict(
            chisq,
            f"No single state of rank {fit.rank} fits the counts (reduced χ² {chisq:.3g} on "
            f"{freedom:.0f} degrees of freedom). Likely causes: a miscalibrated basis change, "
            "readout error that is not mitigated, drift, or a rank fixed too low.",
        )
    return Verdict(chisq, None)


def _misfit(likelihood: Likelihood, fit: Fit) -> float:
    """Return the deviance of the state's counts, and Pearson's χ² of the calibration's.

    Each calibration count has a parameter of its own, and Pearson's form is the one that the Newton
    step then cancels exactly, however small the count.
    """
    misfit = 2 * likelihood.shortfall(likelihood.probabilities(fit.state, fit.assignments))
    for tally, part in zip(likelihood.tallies, fit.assignments, strict=True):
        expected = np.maximum(part * tally.sum(axis=0), PROBABILITY_FLOOR)
        misfit += np.sum((tally - expected) ** 2 / expected)
    return misfit


def _misfit_moments(likelihood: Likelihood, fit: Fit) -> tuple[float, float]:
    """Return the mean and variance of ``_misfit`` for counts that do follow the fit.

    The χ² values hold for well-filled outcomes. Steering makes some rare on purpose, so the
    bases that have any are simulated.
    """
    table = likelihood.probabilities(fit.state, fit.assignments)
    shots = np.maximum(np.round(likelihood.shots), 1).astype(np.int64)
    rare = (shots[:, None] * table).min(axis=1) < _WELL_FILLED
    mean = float(np.count_nonzero(~rare) * (table.shape[1] - 1))
    mean += sum(tally.size - len(tally) for tally in likelihood.tallies)
    variance = 2 * mean
    if rare.any():
        chances = table[rare] / table[rare].sum(axis=1, keepdims=True)
        repeats = int(np.clip(_SIMULATED_CELLS // chances.size, 20, 200))
        rng = np.random.default_rng(0)
        counts = rng.multinomial(shots[rare], chances, size=(repeats, len(chances)))
        deviances = 2 * xlogy(counts, counts / (shots[rare, None] * chances)).sum(axis=2)
        mean += deviances.mean(axis=0).sum()
        variance += deviances.var(axis=0, ddof=1).sum() * (1 + 1 / repeats)
    return mean, variance


def _fits_of_halves(likelihood: Likelihood, fit: Fit) -> list[Fit]:
    """Return a fit of the early copies and one of the late, if they can be told apart."""
    history = [iteration for iteration in likelihood.history if iteration.state_copies]
    if len(history) < 2:
        return [fit]
    spent = np.cumsum([iteration.copies for iteration in history])
    middle = int(np.abs(spent[:-1] - spent[-1] / 2).argmin()) + 1
    halves = (Likelihood(part, likelihood.readout) for part in (history[:middle], history[middle:]))
    return [half.maximize(fit.rank, fit, hedge=fit.hedge) for half in halves]
