"""Check that measurements which a user chose determine the state, at any rank or at a given one."""

from dataclasses import replace

import numpy as np

from qiskit_sgqsl._core.models.whole.likelihood import HEDGE, Fit
from qiskit_sgqsl._core.models.whole.reconstruction import WholeReconstruction
from qiskit_sgqsl._core.numerics.linalg import factor_fidelity, random_unitaries

# Of two states that fit alike, all these random starts find the same one once in 2¹⁵ times.
_STARTS = 16
# A rival whose deviance is within this of the best is not ruled out at 3σ.
_AS_GOOD = 9.0
# Shot noise leaves an infidelity of about 1/copies for each parameter. A rival is far beyond that.
_DISTINCT = 20.0


def require_enough_numbers(measured: int, dim: int, rank: int | None, what: str) -> None:
    """Refuse measurements that give too few independent numbers to tell all such states apart.

    The difference of two states of rank r has rank 2r, and so 4r(d − r) − 1 parameters.
    """
    needed = dim**2 - 1 if rank is None or 2 * rank > dim else 4 * rank * (dim - rank) - 1
    if measured < needed:
        kind = f"a state of rank {rank}" if rank else "the state"
        advice = "Measure more." if rank else "Measure more, or give rank= if you know it."
        raise ValueError(
            f"These {what} do not determine {kind}: they give {measured} independent numbers, "
            f"and it takes {needed}. {advice}"
        )


def with_unique_fit(reconstruction: WholeReconstruction, what: str) -> WholeReconstruction:
    """Return the best fit of the fixed rank, or refuse if another is as good."""
    likelihood, plan, fit = reconstruction.likelihood, reconstruction.plan, reconstruction.fit
    frames = random_unitaries(np.random.default_rng(0), plan.dim, _STARTS)
    fits = [likelihood.maximize(fit.rank, replace(fit, vectors=f), hedge=HEDGE) for f in frames]
    best, *others = sorted([fit, *fits], key=lambda each: each.deviance)
    noise = _DISTINCT * likelihood.parameters(fit.rank) / likelihood.copies
    for other in others:
        infidelity = 1 - factor_fidelity(_factor(best), _factor(other))
        if other.deviance < best.deviance + _AS_GOOD and infidelity > min(noise, 0.3):
            raise ValueError(
                f"These {what} do not determine a state of rank {fit.rank}: two states that are "
                f"{infidelity:.2g} apart in infidelity fit the counts equally well. Measure more."
            )
    return WholeReconstruction(reconstruction.records, likelihood, start=best)


def _factor(fit: Fit) -> np.ndarray:
    return fit.vectors[:, : fit.rank] * np.sqrt(fit.values[: fit.rank])
