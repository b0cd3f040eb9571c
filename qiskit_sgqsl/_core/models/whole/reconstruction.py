"""The fit of a whole state: its rank, its spectrum, its errors and its misfit tests."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qiskit_sgqsl._core.models.whole.likelihood import HEDGE, Fit, Likelihood
from qiskit_sgqsl._core.models.whole.linear_model import LinearModel, linearize
from qiskit_sgqsl._core.models.whole.misfit import misfit_verdict
from qiskit_sgqsl._core.models.whole.rank import Tail, find_tail, single_vector_tail
from qiskit_sgqsl._core.models.whole.shrinkage import Shrinkage, shrink
from qiskit_sgqsl._core.models.whole.uncertainty import Uncertainty
from qiskit_sgqsl._core.numerics.linalg import (
    factor_fidelity,
    from_spectrum,
    spectrum,
    square_root_factor,
)
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results.reconstruction import Reconstruction, Verdict
from qiskit_sgqsl._core.results.records import Records


class WholeReconstruction(Reconstruction):
    """The fit of a whole state.

    Args:
        records: The counts.
        likelihood: Their likelihood, if it is not the usual one.
        start: Where to start a fit of fixed rank, if not from the full-rank one.
    """

    def __init__(
        self, records: Records, likelihood: Likelihood | None = None, start: Fit | None = None
    ) -> None:
        super().__init__(records)
        self._likelihood, self._start = likelihood, start

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of all counts."""
        return self._likelihood or Likelihood(self.records)

    @cached_property
    def fit(self) -> Fit:
        """The likelihood fit, at the rank that the plan fixes or the counts support."""
        rank = self.plan.rank
        if rank and rank < self.plan.dim:
            return self.likelihood.maximize(rank, self._start or self._full_rank_fit, hedge=HEDGE)
        return self._tail.leading if self._tail and self._tail.is_empty else self._full_rank_fit

    @property
    def steering_fit(self) -> Fit:
        """The fit to choose the next bases by.

        It has an even tail unless the counts show otherwise. Bases that followed the noise in a
        tail would remeasure its dips and not its peaks, and so bias its weight upward.
        """
        tail = self._tail
        return tail.even if tail and tail.even and not tail.is_empty else self.fit

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, largest first, and the eigenvectors of the state to return."""
        if self._is_unsteered_qubit:
            values, vectors = spectrum(self._model.unbiased)
            if values[1]:
                return values, self.fit.vectors @ vectors
            pure = self.likelihood.maximize(1, self.fit)
            return pure.values, pure.vectors
        order = np.argsort(-self._shrinkage.values, kind="stable")
        return self._shrinkage.values[order], self.fit.vectors[:, order]

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The estimates of the true state's properties."""
        unresolved = None
        if self._tail and self._tail.is_empty:
            full, rank, weight = self._full_rank_fit, self.fit.rank, self._tail.upper_limit
            shape = from_spectrum(full.values[rank:], full.vectors[:, rank:])
            unresolved = (1 - weight) * self.fit.state + weight * shape / np.trace(shape).real
        return Uncertainty(self.fit, self._model, self._shrinkage, unresolved)

    @single_threaded()
    def expected_infidelity(self, state: np.ndarray) -> float:
        """Return the mean infidelity of a state to those that the counts allow.

        The draws of ``uncertainty`` have no zero eigenvalue within the rank. So the chance that the
        tail is one vector, which an even tail would miss by most of its weight, is added.
        """
        expected = self.uncertainty.infidelity(state)
        if self._tail is None or self._tail.leading.rank + 1 == self.plan.dim:
            return expected
        chance, single = single_vector_tail(
            self.likelihood, self._full_rank_fit, self._tail, self._shrinkage.share
        )
        factors = map(square_root_factor, (state, single.state))
        return expected + chance * float(1 - factor_fidelity(*factors))

    @cached_property
    def stopping_infidelity(self) -> float:
        """The expected infidelity in case the rank is wrong. The stop rule uses this."""
        below_rank = 0 if self.plan.rank else self._full_rank_fit.values[self.fit.rank :].sum()
        expected = self.expected_infidelity(from_spectrum(*self.spectrum))
        return float(expected + below_rank + self.uncertainty.spurious_weight)

    @property
    def assignments(self) -> Sequence[np.ndarray]:
        """The assignment matrices that were fitted with the state."""
        return self.fit.assignments

    @property
    def typical_error(self) -> float:
        """The error bar of the largest eigenvalue."""
        return float(self.uncertainty.eigenvalues(self.spectrum[0])[0].std_dev)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether one state explains the counts."""
        return misfit_verdict(self.likelihood, self.fit, self._full_rank_fit, self._model)

    @property
    def error_scale(self) -> float:
        """By how much the scatter between bases has widened the bars."""
        return self._model.error_scale

    @property
    def _is_unsteered_qubit(self) -> bool:
        """Whether to return the plain maximum of the likelihood.

        Three fixed bases blur a qubit's small eigenvalue as much as 1% of noise would fill it, so
        any prior that favours pure states would lose to linear inversion on real ones.
        """
        return self.plan.dim == 2 and len(self.records.history) == 1 and not self.plan.rank

    @cached_property
    def _full_rank_fit(self) -> Fit:
        return self.likelihood.maximize(self.plan.dim, hedge=HEDGE)

    @cached_property
    def _tail(self) -> Tail | None:
        if self.plan.rank or self._is_unsteered_qubit:
            return None
        return find_tail(self.likelihood, self._full_rank_fit)

    @cached_property
    def _model(self) -> LinearModel:
        return linearize(self.likelihood, self.fit)

    @cached_property
    def _shrinkage(self) -> Shrinkage:
        if self.fit.rank < self.plan.dim:
            return Shrinkage(self.fit.values, 0, 1.0)
        return shrink(self.fit, self._model, self._tail)
