"""What the counts up to one moment say. Each part is worked out once, when first needed."""

from collections.abc import Sequence
from functools import cached_property

from qiskit_sgqsl._core.estimators.likelihood import Fit, Likelihood
from qiskit_sgqsl._core.estimators.misfit import Verdict, judge
from qiskit_sgqsl._core.estimators.rank import HEDGE, select_rank
from qiskit_sgqsl._core.estimators.uncertainty import Uncertainty
from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.numerics.threads import single_threaded


class Evidence:
    """A view of a history as it is now. The history may go on growing, but not change."""

    def __init__(self, plan: Plan, history: Sequence[Iteration]) -> None:
        self.plan = plan
        self._history = history
        self._length = len(history)

    @property
    def history(self) -> Sequence[Iteration]:
        """The iterations up to this moment."""
        return self._history[: self._length]

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of all counts."""
        return Likelihood(self.history, self.plan.readout)

    @cached_property
    def fit(self) -> Fit:
        """The likelihood fit, at the rank that the plan fixes or the counts support."""
        rank, full = self.plan.rank, self._full_rank_fit
        if rank == self.plan.dim:
            return full
        with single_threaded():
            if rank:
                return self.likelihood.maximize(rank, full, hedge=HEDGE)
            return select_rank(self.likelihood, full)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The error bars of the fit."""
        alternative = self.fit if self.plan.rank else self._full_rank_fit
        with single_threaded():
            return Uncertainty(self.likelihood, self.fit, alternative)

    @cached_property
    def cautious_infidelity(self) -> float:
        """The expected infidelity in case the rank is wrong. The stop rule uses this."""
        return self.uncertainty.infidelity(self.fit.state) + self.uncertainty.doubtful_weight

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the model explains the counts."""
        with single_threaded():
            return judge(self.likelihood, self.fit)

    @cached_property
    def _full_rank_fit(self) -> Fit:
        with single_threaded():
            return self.likelihood.maximize(self.plan.dim, hedge=HEDGE)
