"""The fit of the leading eigenvectors, which are found one after another.

Two halves of the bases are fitted apart. A further vector is kept if its weight, measured on the
other half, stands out of the noise, and both halves find the same vector. How far the halves differ
also gives each vector's error: they each have twice that of the fit to all bases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit, ProductCounts
from qiskit_sgqsl._core.models.leading.shadows import CrossFit
from qiskit_sgqsl._core.numerics.linalg import dagger
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results.reconstruction import Reconstruction, Verdict
from qiskit_sgqsl._core.run.bases import ProductBasis
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS

# Each further vector costs two more fits.
MOST_VECTORS = 8
# The halves have found the same vectors if their spans overlap by more than this. A higher value
# drops weak vectors that are real, and a lower one keeps vectors that are mostly noise.
_SAME_SPAN = 0.5
# Vectors of nearly equal weight agree only once all are found. So a disagreement ends the search
# only below this share of the first weight. A lower share finds the same, with more fits.
_COMPARABLE = 0.25


@dataclass(frozen=True)
class _Halves:
    """The fits of one rank to both halves, and the weight of each vector on the other half."""

    fits: Sequence[LowRankFit]
    cross_fit: CrossFit
    weights: Sequence[UFloat]

    @property
    def overlaps(self) -> np.ndarray:
        return dagger(self.fits[0].vectors) @ self.fits[1].vectors

    @property
    def agree(self) -> bool:
        return bool((np.linalg.svd(self.overlaps, compute_uv=False) ** 2 > _SAME_SPAN).all())

    @property
    def is_comparable(self) -> bool:
        return bool(self.weights[-1].nominal_value >= _COMPARABLE * self.weights[0].nominal_value)

    @property
    def stands_out(self) -> bool:
        last, dim = self.weights[-1], len(self.fits[0].vectors)
        return bool(last.nominal_value - 1 / dim > SIGNIFICANT_SIGMAS * last.std_dev)


class LeadingReconstruction(Reconstruction):
    """The leading eigenvectors of a large state. Each part is worked out when first needed."""

    error_scale = 1.0

    @property
    def vectors(self) -> np.ndarray:
        """The leading eigenvectors, as columns."""
        return self._fit.vectors[:, self._order]

    @property
    def eigenvalues(self) -> list[UFloat]:
        """Their eigenvalues, largest first."""
        return [self._weights[index] for index in self._order]

    @property
    def vector_errors(self) -> np.ndarray:
        """The expected 1 − overlap² of each with the true eigenvector."""
        apart = 1 - np.abs(np.diag(self._halves.overlaps)[self._order]) ** 2
        # Halves that do not agree at all say nothing of the vector.
        return np.where(apart < _SAME_SPAN, np.maximum(apart, 0) / 4, apart)

    @property
    def cross_fit(self) -> CrossFit:
        """The source of unbiased weights and expectation values."""
        return self._halves.cross_fit

    @property
    def stopping_infidelity(self) -> float:
        """The error of the leading vector, which is what the stop rule goes by at this size."""
        return float(self.vector_errors[0]) if len(self._order) else 1.0

    @property
    def typical_error(self) -> float:
        """The error bar of the largest eigenvalue."""
        return float(self.eigenvalues[0].std_dev) if len(self._order) else np.inf

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the counts determine the vectors."""
        halves, problem = self._halves, None
        if not halves.weights:
            problem = (
                "The state has no dominant eigenvector: none stands out of the noise at this "
                "number of copies, as with a maximally mixed state."
            )
        elif not all(fit.converged for fit in (*halves.fits, self._fit)):
            problem = "The likelihood fit did not converge."
        elif not (halves.agree and halves.stands_out):
            problem = (
                f"The counts do not determine {len(halves.weights)} eigenvector(s): the last "
                "cannot be told from the noise, or differs between two halves of the bases."
            )
        return Verdict(None, problem)

    def _counts(self, rows: np.ndarray | slice) -> ProductCounts:
        factors = np.array([b.factors for b in self.records.bases if isinstance(b, ProductBasis)])
        return ProductCounts(
            factors[rows], self.records.counts.table(self.plan.dim)[rows], self.assignments
        )

    @cached_property
    def _halves(self) -> _Halves:
        rng, rank = np.random.default_rng(0), self.plan.rank
        split = np.array_split(rng.permutation(len(self.records.bases)), 2)
        counts = [self._counts(rows) for rows in split]
        shots = [tally.sum(axis=0) + 1 for tally in self.records.calibration.tallies]

        def weighed(fits: Sequence[LowRankFit]) -> _Halves:
            cross_fit = CrossFit(counts, fits, self.assignments, shots)
            columns = range(len(fits[0].values))
            weights = [cross_fit.weight(partial(_column, index)) for index in columns]
            return _Halves(fits, cross_fit, weights)

        with single_threaded():
            kept = found = weighed([LowRankFit(np.empty(0), np.empty((self.plan.dim, 0)))] * 2)
            for _ in range(rank or MOST_VECTORS):
                pairs = zip(counts, found.fits, strict=True)
                found = weighed([half.with_next_vector(fit, rng) for half, fit in pairs])
                if found.is_comparable and not found.agree:
                    trios = zip(counts, found.fits, reversed(found.fits), strict=True)
                    found = weighed([half.better_of(own, other) for half, own, other in trios])
                if rank or (found.stands_out and found.agree):
                    kept = found
                elif not (found.stands_out and found.is_comparable):
                    break
        return kept

    @cached_property
    def _fit(self) -> LowRankFit:
        start = self._halves.fits[0]
        with single_threaded():
            return self._counts(slice(None)).maximize(start) if len(start.values) else start

    @cached_property
    def _weights(self) -> list[UFloat]:
        """A half's vector misses the true one, and so a share of its weight: add that back."""
        halves = self._halves
        missed = np.maximum(1 - (np.abs(halves.overlaps) ** 2).sum(axis=1), 1e-9) / 2
        # The halves show only the part of a vector's error that is noise, so this is rough.
        weights = [w / (1 - ufloat(m, m / 4)) for w, m in zip(halves.weights, missed, strict=True)]
        total = max(sum(max(each.nominal_value, 0) for each in weights), 1)
        return [w + (max(w.nominal_value, 0) / total - w.nominal_value) for w in weights]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort([-each.nominal_value for each in self._weights], kind="stable")


def _column(index: int, fit: LowRankFit) -> np.ndarray:
    return fit.vectors[:, index]
