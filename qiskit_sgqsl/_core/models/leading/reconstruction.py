"""The fit of the leading eigenvectors: their weights, their errors, and the verdict on them."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core.local.reconstruction import LocallyTestedReconstruction, check_product_bases
from qiskit_sgqsl._core.models.leading import given_bases
from qiskit_sgqsl._core.models.leading.correction import Correction, corrected
from qiskit_sgqsl._core.models.leading.cross_fit import CrossFit, guarded
from qiskit_sgqsl._core.models.leading.low_rank import LowRankFit
from qiskit_sgqsl._core.models.leading.search import SAME_SPAN, Halves, search, weighed
from qiskit_sgqsl._core.models.leading.shadows import Shadows
from qiskit_sgqsl._core.numerics.error_sources import spanning
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.overlap import overlap
from qiskit_sgqsl._core.results import misfits
from qiskit_sgqsl._core.results.reconstruction import Verdict
from qiskit_sgqsl._core.run.bases import Basis
from qiskit_sgqsl._core.run.design import LEAST_RANDOM_BASES
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.significance import SIGNIFICANT_SIGMAS

# However wide the bars, a state counts as open if its eigenvalue is so by three times this.
_MOST_OPEN = 0.01


class LeadingReconstruction(LocallyTestedReconstruction):
    """The leading eigenvectors of a large state.

    It fits all vectors that the counts support, as one that was left out would turn the others.
    ``rank`` only says how many are reported.
    """

    _COSTLY, _COSTLY_TYPES = ("_searched", "_fit"), (LowRankFit,)

    @staticmethod
    def check_bases(bases: Sequence[Basis], plan: Plan) -> bool:
        """Refuse a user's bases that are entangled."""
        return check_product_bases(bases)

    @property
    def design_problem(self) -> str | None:
        """Why the eigenvectors are open, if the bases are not random."""
        if self.records.is_random:
            return None
        return (
            f"{misfits.UNDETERMINED}, and the bars of fidelity() and expectation() span what they "
            f"leave open. Eigenvectors take {LEAST_RANDOM_BASES} or more random bases."
        )

    @property
    def vectors(self) -> np.ndarray:
        """The leading eigenvectors, as columns."""
        if self.design_problem:
            return self._open_fit.vectors
        return self._correction.vectors[:, self._order]

    @property
    def eigenvalues(self) -> list[UFloat]:
        """Their eigenvalues, largest first."""
        if self.design_problem:
            return [spanning(v, 0, 1 / place) for place, v in enumerate(self._open_fit.values, 1)]
        return [self.unleaked(self._weights[index]) for index in self._order]

    @property
    def vector_errors(self) -> np.ndarray:
        """The expected 1 − overlap² of each with the true eigenvector."""
        if self.design_problem:
            return np.ones(len(self._open_fit.values))
        # Halves that do not agree at all say nothing of the vector.
        noise = np.where(self._apart < SAME_SPAN, self._apart / 4, self._apart)
        return np.minimum(noise + self._correction.errors, 1)[self._order]

    @property
    def cross_fit(self) -> CrossFit:
        """The source of unbiased expectation values."""
        return self._halves.cross_fit

    @single_threaded()
    def weight(self, vector: np.ndarray) -> UFloat:
        """Return ⟨v|ρ|v⟩ for any vector."""
        if not self.records.is_random:
            return self.unleaked(overlap(self.records, vector, self.error_scale))
        return self.unleaked(guarded(partial(self.cross_fit.weight, vector), vector, self._rest))

    @cached_property
    @single_threaded()
    def purity(self) -> UFloat:
        """The trace of the squared state: that of the fitted part, and the distance from that."""
        if self.design_problem:
            return spanning(np.sum(self._open_fit.values**2), 0, 1)
        weights = self._measured
        rest = ufloat(1, 1e-12) - sum(weights)
        distance = self.cross_fit.squared_distance([each.nominal_value for each in weights])
        # With few shots a basis it is better to know that the distance is below the rest's square.
        most = max(rest.nominal_value, 0) ** 2 + 2 * self._apart.sum() + 1e-12
        if distance is None or distance.std_dev > most / 3:
            distance = ufloat(most / 2, most / 3)
        elif self.plan.facts.bases_are_given:
            # In few bases the distance has a long tail. This is a third of its bar when unmeasured.
            distance += ufloat(0, most / 9)
        fitted = sum(each**2 for each in weights) + rest**2 / (self.plan.dim - len(weights))
        return self.unleaked(fitted + distance, 2)

    @property
    def stopping_infidelity(self) -> float:
        """The error of the leading vector."""
        return float(self.vector_errors[0]) if len(self._order) else 1.0

    @property
    def typical_error(self) -> float:
        """The error bar of the largest eigenvalue."""
        return float(self.eigenvalues[0].std_dev) if self.eigenvalues else np.inf

    @cached_property
    @single_threaded()
    def verdict(self) -> Verdict:
        """Whether one state explains the counts, and they determine its vectors."""
        if self.design_problem:
            return self._verdict()
        # The fit's misfit depends on the basis, so only random ones can be compared over time.
        is_random = len(self._order) and not self.plan.facts.bases_are_given
        scores = self._correction.scores if is_random else None
        return self._verdict(self._problem(), scores=scores)

    def _problem(self) -> str | None:
        halves = self._halves
        if not halves.weights:
            return (
                "The state has no dominant eigenvector that these counts determine: none stands "
                "out of the noise in both halves of the bases, as with a maximally mixed state."
            )
        if not all(fit.converged for fit in (*halves.fits, self._fit)):
            return "The likelihood fit did not converge."
        if not (halves.agree and halves.stands_out):
            return (
                f"The counts do not determine {len(halves.weights)} eigenvector(s): the last "
                "cannot be told from the noise, or differs between two halves of the bases."
            )
        if self.plan.facts.bases_are_given and self._is_open():
            return (
                "These bases do not determine the state: none of them tells it from other "
                "states, with another leading eigenvector. Measure more."
            )
        return None

    def _is_open(self) -> bool:
        """Return whether the bases leave the state open by more than its errors."""
        first, weight = self._order[0], self.eigenvalues[0]
        noise, seen = self._apart[first] / 4, self.cross_fit.weight_of_fitted(first)
        distance = given_bases.open_distance(self._all.counts, self._fit, first, seen, noise)
        # Half way along that chord, the eigenvalue is lower by a quarter of this.
        most = SIGNIFICANT_SIGMAS * min(weight.std_dev + noise, _MOST_OPEN)
        # A larger vector that these bases cannot fix would have been left in the rest.
        known_purity = sum(w.n**2 for w in self._weights)
        if 1 - sum(self._weights).n > weight.n and self.purity.n > 2 * known_purity:
            return True
        return bool(distance / 4 > most or weight.n < SIGNIFICANT_SIGMAS * weight.s)

    @cached_property
    @single_threaded()
    def _open_fit(self) -> LowRankFit:
        """One of the states that bases which are not random allow."""
        fit, rng = LowRankFit(np.empty(0), np.empty((self.plan.dim, 0))), np.random.default_rng(0)
        table = self._table * (self.records.is_read.min(axis=1, keepdims=True))
        for _ in range(self.plan.rank or 1) if table.any() else ():
            fit = Shadows(self.records, table).counts.with_next_vector(fit, rng)
        return fit

    @cached_property
    def _table(self) -> np.ndarray:
        return self.records.counts.table(self.plan.dim)

    @cached_property
    def _all(self) -> Shadows:
        return Shadows(self.records, self._table)

    @cached_property
    @single_threaded()
    def _halves(self) -> Halves:
        fits, is_by_shots = self._searched
        return weighed(self._split(is_by_shots), *fits)

    @cached_property
    @single_threaded()
    def _searched(self) -> tuple[Sequence[LowRankFit], bool]:
        """The fit to each half, and whether the halves are of each basis's shots."""
        rng = np.random.default_rng(0)
        found = search(self._split(False), self.plan, rng)
        if self.plan.facts.bases_are_given and not found.is_settled:
            # The few bases that decide may all be in one half.
            by_shots = search(self._split(True), self.plan, rng)
            if by_shots.is_settled:
                return by_shots.fits, True
        return found.fits, False

    def _split(self, is_by_shots: bool) -> list[Shadows]:
        table, whole = self._table, np.floor(self._table)
        if is_by_shots:
            half = np.random.default_rng(1).binomial(whole.astype(int), 0.5) + (table - whole) / 2
        elif self.records.distinct_bases > 1:
            half = table * self.records.halves[:, None]
        else:
            # A rare conditional outcome may have occurred in one basis alone.
            half = table / 2
        return [Shadows(self.records, own) for own in (half, table - half)]

    @cached_property
    @single_threaded()
    def _fit(self) -> LowRankFit:
        start = self._halves.fits[0]
        return self._all.counts.maximize(start) if len(start.values) else start

    @cached_property
    @single_threaded()
    def _correction(self) -> Correction:
        weights = np.array([weight.nominal_value for weight in self._measured])
        if not len(weights):
            return Correction(self._fit.vectors, weights, weights, weights)
        return corrected(self._all, self._fit, weights)

    @cached_property
    def _apart(self) -> np.ndarray:
        """The share of each vector of one half that lies outside the span of the other's."""
        return np.maximum(1 - (np.abs(self._halves.overlaps) ** 2).sum(axis=1), 1e-9)

    @cached_property
    @single_threaded()
    def _measured(self) -> list[UFloat]:
        """The weight of each vector of the halves."""
        vectors = enumerate(self._halves.fits[0].vectors.T)
        return [
            guarded(partial(self.cross_fit.weight_of_fitted, i), vector, self._rest)
            for i, vector in vectors
        ]

    @property
    def _rest(self) -> float:
        return float(1 - sum(weight.n for weight in self._halves.weights))

    @cached_property
    def _weights(self) -> list[UFloat]:
        """A half's vector misses the true one, and so a share of its weight: add that back."""
        # Both parts of that are known only roughly.
        pairs = zip(self._measured, self._apart / 2 + self._correction.shifts, strict=True)
        weights = [weight / (1 - ufloat(missed, missed / 4)) for weight, missed in pairs]
        # The least certain weights give up most of what the sum has over 1.
        values, variances = np.array([(max(w.n, 0), w.s**2) for w in weights]).reshape(-1, 2).T
        values = np.maximum(values - max(values.sum() - 1, 0) * variances / variances.sum(), 0)
        values /= max(values.sum(), 1)
        return [w + (value - w.n) for w, value in zip(weights, values, strict=True)]

    @cached_property
    def _order(self) -> np.ndarray:
        order = np.argsort([-each.nominal_value for each in self._weights], kind="stable")
        return order[: self.plan.rank]
