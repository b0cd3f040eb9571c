"""The fit of a whole state: its rank, its spectrum, its errors and its misfit tests."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qiskit_sgqsl._core.local.leakage import find_leakage
from qiskit_sgqsl._core.models.whole.completeness import (
    MOST_QUBITS_WITHOUT_PARTS,
    best_and_rival,
    check_bases,
)
from qiskit_sgqsl._core.models.whole.likelihood import HEDGE, Fit, Likelihood
from qiskit_sgqsl._core.models.whole.linear_model import LinearModel, linearize
from qiskit_sgqsl._core.models.whole.misfit import misfit_verdict
from qiskit_sgqsl._core.models.whole.projector_likelihood import likelihood_of
from qiskit_sgqsl._core.models.whole.rank import Tail, find_tail, single_vector_tail
from qiskit_sgqsl._core.models.whole.shrinkage import Shrinkage, shrink
from qiskit_sgqsl._core.models.whole.uncertainty import Uncertainty
from qiskit_sgqsl._core.numerics.linalg import (
    dagger,
    factor_fidelity,
    from_spectrum,
    partial_trace,
    spectrum,
    square_root_factor,
)
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.results import misfits
from qiskit_sgqsl._core.results.reconstruction import Reconstruction, Verdict
from qiskit_sgqsl._core.run.bases import bloch_axes, matrices
from qiskit_sgqsl._core.run.design import LEAST_BASES_OF_A_CHIP
from qiskit_sgqsl._core.run.plan import Plan

# Incomplete bases may leave this much weight open, which is then in the bars. With more, the result
# would rest on the given rank alone.
_MOST_OPEN_WEIGHT = 0.1


class WholeReconstruction(Reconstruction):
    """The fit of a whole state."""

    _COSTLY, _COSTLY_TYPES = ("_full_rank_fit", "_tail", "_fixed_rank_fit"), (Fit, Tail)
    check_bases = staticmethod(check_bases)

    def __init__(self, records: Records) -> None:
        super().__init__(records.pooled())

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of all counts."""
        return likelihood_of(self.records)

    @cached_property
    def fit(self) -> Fit:
        """The likelihood fit, at the rank that the plan fixes or the counts support."""
        rank = self.plan.rank
        if rank and rank < self.plan.dim:
            return self._fixed_rank_fit[0]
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
        return Uncertainty(self.fit, self._model, self._shrinkage, self._unresolved)

    @property
    def is_open(self) -> bool:
        """Whether only positivity holds the state in some directions."""
        return self._model.is_open

    @cached_property
    def _unresolved(self) -> np.ndarray | None:
        """The state with as much weight below the fitted rank as the counts allow, if in doubt."""
        full, rank = self._full_rank_fit, self.fit.rank
        if self.plan.rank and rank < self.plan.dim:
            # The hedged fit lies in the middle of the states that the counts allow.
            weight = min(2 * full.values[rank:].sum(), 1)
        elif self._tail and self._tail.is_empty:
            weight = self._tail.upper_limit
        else:
            return None
        # A fit of too low a rank bends its vectors to explain rare counts, and this one does not.
        head, tail = (each / each.sum() for each in np.split(full.values, [rank]))
        return from_spectrum(np.append((1 - weight) * head, weight * tail), full.vectors)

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
    def design_problem(self) -> str | None:
        """Why a user's bases or shots are too few for a state of any rank, if so."""
        plan, records = self.plan, self.records
        is_given = plan.facts.bases_are_given
        if plan.rank or not (is_given and records.is_product) or records.derived_from[0]:
            return None
        has_parts = plan.qubits > MOST_QUBITS_WITHOUT_PARTS
        is_sparse = has_parts and records.counts.totals.sum() < plan.dim**2
        # Many random bases leave no direction of a part more open than others, and the bars hold.
        is_part = not records.history and records.distinct_bases >= LEAST_BASES_OF_A_CHIP
        if not is_sparse and (records.is_complete or (is_part and records.is_random)):
            return None
        return f"{misfits.UNDETERMINED}."

    @cached_property
    def verdict(self) -> Verdict:
        """Whether one state explains the counts."""
        verdict = misfit_verdict(self.likelihood, self.fit, self._full_rank_fit, self._model)
        outside = self._full_rank_fit.values[self.fit.rank :].sum()
        is_of_qubits = self.records.is_product or self.plan.dim == 2
        is_tested = is_of_qubits and self.likelihood.has_whole_bases and not verdict.problem
        if is_tested and (leakage := find_leakage(self.records)):
            problem = (
                f"No state of qubits fits the counts: {leakage.description}. {misfits.LEAKAGE}"
            )
            return replace(verdict, problem=problem)
        is_incomplete = self.plan.facts.bases_are_incomplete
        if verdict.problem or not is_incomplete or outside < _MOST_OPEN_WEIGHT:
            return verdict
        problem = (
            "These measurements do not determine the state: they fit as well with "
            f"{outside:.0%} of its weight outside this one of rank {self.fit.rank}. Measure more."
        )
        return replace(verdict, problem=problem)

    def require_unique(self) -> None:
        """Refuse measurements that two states of the given rank explain equally well."""
        if self._rests_on_rank and (distance := self._fixed_rank_fit[1]):
            raise ValueError(
                f"These measurements do not determine a state of rank {self.plan.rank}: two states "
                f"that are {distance:.2g} apart in infidelity fit equally well. Measure more."
            )

    def reduced(self, qubits: Sequence[int]) -> Reconstruction:
        """Return the fit of some qubits: to their own counts if possible, else from this one."""
        is_local = self.records.is_product and self.plan.readout.is_product
        if is_local and self.likelihood.has_whole_bases:
            marginal = WholeReconstruction(self.records.marginal(qubits))
            # A given rank can determine a part that its own counts do not.
            if not self._rests_on_rank or marginal.records.is_complete:
                return marginal
        return TracedReconstruction(self, qubits)

    @property
    def _rests_on_rank(self) -> bool:
        """Whether only the given rank can make the bases determine the state."""
        return bool(self.plan.rank) and self.plan.facts.bases_are_incomplete

    @cached_property
    def _fixed_rank_fit(self) -> tuple[Fit, float]:
        """The best fit of the plan's rank, and the distance to another that is as good."""
        rank = self.plan.rank or self.plan.dim
        if self.plan.facts.bases_are_incomplete:
            return best_and_rival(self.likelihood, self._full_rank_fit, rank)
        return self.likelihood.maximize(rank, self._full_rank_fit, hedge=HEDGE), 0.0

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
        if self.plan.dim > 2 or self.plan.rank or len(self.records.job_copies) > 1:
            return False
        axes = np.round(np.abs(bloch_axes(matrices(self.records.bases))), 6)
        return len(np.unique(axes, axis=0)) <= 3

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


class TracedReconstruction(WholeReconstruction):
    """Some qubits of a whole fit, with its errors traced out as its state is."""

    def __init__(self, whole: WholeReconstruction, qubits: Sequence[int]) -> None:
        plan = Plan(2 ** len(qubits), "product", whole.plan.seed)
        super().__init__(replace(whole.records, plan=plan, history=()))
        values, vectors = spectrum(partial_trace(from_spectrum(*whole.spectrum), qubits))
        values = np.where(values > 1e-12, values, 0)

        def traced(matrices: np.ndarray) -> np.ndarray:
            in_lab = whole.fit.vectors @ matrices @ dagger(whole.fit.vectors)
            return dagger(vectors) @ partial_trace(in_lab, qubits) @ vectors

        parts = {
            name: traced(getattr(whole._model, name))
            for name in ("unbiased", "errors", "hedged_errors")
        }
        self._model = replace(whole._model, **parts)  # type: ignore[arg-type]
        self._shrinkage = Shrinkage(values, 0, 1.0)
        self.fit = replace(
            whole.fit, values=values, vectors=vectors, rank=int(np.count_nonzero(values))
        )
        self._unresolved = (
            None if whole._unresolved is None else partial_trace(whole._unresolved, qubits)
        )
        self.spectrum, self._tail = (values, vectors), None
        self.verdict, self.readout_problem = whole.verdict, whole.readout_problem
        self.design_problem = whole.design_problem

    def reduced(self, qubits: Sequence[int]) -> Reconstruction:
        """Return the fit of fewer qubits still."""
        return TracedReconstruction(self, qubits)
