"""Find the leading eigenvectors, one after another.

Two halves of the bases are fitted apart. A further vector is kept if its weight, measured on the
other half, stands out of the noise, and both halves find the same vector. How far the halves differ
also gives each vector's noise: they each have twice that of the fit to all bases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.models.leading.cross_fit import CrossFit
from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit
from qiskit_sgqsl._core.models.leading.shadows import Shadows
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS

# The halves have found the same vectors if their spans overlap by more than this. A higher value
# drops weak vectors that are real, and a lower one keeps vectors that are mostly noise.
SAME_SPAN = 0.5
# Vectors of nearly equal weight agree only once all are found. So a disagreement ends the search
# only below this share of the first weight. A lower share finds the same, with more fits.
_COMPARABLE = 0.25


@dataclass(frozen=True)
class Halves:
    """The fits of one rank to both halves.

    Attributes:
        fits: The fits.
        cross_fit: What each gives on the other half.
        weights: The weight of each vector there.
        is_settled: Whether the search left no large weight undecided.
    """

    fits: Sequence[LowRankFit]
    cross_fit: CrossFit
    weights: Sequence[UFloat]
    is_settled: bool = True

    @property
    def overlaps(self) -> np.ndarray:
        """The inner products of one half's vectors with the other's."""
        return dagger(self.fits[0].vectors) @ self.fits[1].vectors

    @property
    def agree(self) -> bool:
        """Whether both have found the same span."""
        return bool((np.linalg.svd(self.overlaps, compute_uv=False) ** 2 > SAME_SPAN).all())

    @property
    def is_comparable(self) -> bool:
        """Whether the last weight may be of the size of the first."""
        first, last = self.weights[0], self.weights[-1]
        return bool(last.n + last.s >= _COMPARABLE * first.n)

    @property
    def stands_out(self) -> bool:
        """Whether the last weight is more than noise."""
        last, dim = self.weights[-1], len(self.fits[0].vectors)
        return bool(last.nominal_value - 1 / dim > SIGNIFICANT_SIGMAS * last.std_dev)


def weighed(shadows: Sequence[Shadows], *fits: LowRankFit) -> Halves:
    """Return the fits to two halves, with the weights that each has on the other."""
    cross_fit, columns = CrossFit(shadows, fits), range(len(fits[0].values))
    return Halves(fits, cross_fit, [cross_fit.weight_of_fitted(i).value for i in columns])


def search(shadows: Sequence[Shadows], plan: Plan, rng: np.random.Generator) -> Halves:
    """Return the vectors that two halves of the counts support, and at least the plan's rank."""
    (first, second), rank = (each.counts for each in shadows), plan.rank or 0

    kept = found = weighed(shadows, *[LowRankFit(np.empty(0), np.empty((first.dim, 0)))] * 2)
    for number in range(1, plan.size.most_rank + 1):
        starts = zip((first, second), found.fits, strict=True)
        found = weighed(shadows, *(half.with_next_vector(fit, rng) for half, fit in starts))
        if found.is_comparable and (plan.facts.bases_are_given or not found.agree):
            # One half may be stuck at a lesser maximum, the more so with few deciding bases.
            settled = first.better_of(*found.fits)
            found = weighed(shadows, settled, second.better_of(found.fits[1], settled))
        if number <= rank or (found.stands_out and found.agree):
            kept = found
        goes_on = found.stands_out and (found.is_comparable or (found.agree and not rank))
        if number >= rank and not goes_on:
            break
    is_found = bool(kept.weights) and kept.agree and kept.stands_out
    return replace(kept, is_settled=is_found and (found is kept or not found.is_comparable))
