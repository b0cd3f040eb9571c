"""The states of a run: one, or one for each outcome of some mid-circuit measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_sgqsl._core.estimators.evidence import BaseEvidence, Evidence
from qiskit_sgqsl._core.estimators.leading_evidence import LeadingEvidence
from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.model.plan import Plan

# With fewer shots for each parameter, errors are too far from Gaussian for the bars to hold.
_LEAST_SHOTS_PER_PARAMETER = 10


@dataclass(frozen=True)
class Branch:
    """The shots that had one conditional outcome.

    Attributes:
        evidence: What they, and the calibration, say.
        outcome: The outcome, or ``None`` if the run has no conditions.
        probability: Their share of all shots on the state.
        shots: Their number, if the run has conditions.
    """

    evidence: BaseEvidence
    outcome: int | None = None
    probability: float = 1.0
    shots: float = np.inf

    @property
    def caveat(self) -> str | None:
        """A note if the outcome is too rare for its state to be trusted."""
        plan = self.evidence.plan
        if self.shots >= _LEAST_SHOTS_PER_PARAMETER * (
            2 * plan.dim if plan.is_large else plan.dim**2 - 1
        ):
            return None
        return f"This outcome occurred in only {self.shots:.0f} shots, too few to learn its state."


def evidence_for(plan: Plan, history: Sequence[Iteration]) -> BaseEvidence:
    """Return what counts without conditions say: of the whole state, or of a large one's lead."""
    return (LeadingEvidence if plan.is_large else Evidence)(plan, history)


def branches(plan: Plan, history: Sequence[Iteration]) -> list[Branch]:
    """Return a branch for each conditional outcome that occurred, in their order."""
    if not (plan.conditions and history):
        return [Branch(evidence_for(plan, history))]
    shots = np.sum([each.counts[each.state_rows].sum(axis=0) for each in history], axis=0)
    shots = shots.reshape(-1, plan.dim).sum(axis=1)
    found = []
    for outcome in np.flatnonzero(shots).tolist():
        own = [_of_outcome(iteration, outcome, plan.dim) for iteration in history]
        evidence = evidence_for(replace(plan, conditions=0), own)
        found.append(Branch(evidence, outcome, shots[outcome] / shots.sum(), shots[outcome]))
    return found


def cautious_infidelity(all_branches: Sequence[Branch]) -> float:
    """Return the infidelity that the stop rule goes by, averaged over the outcomes."""
    return sum(each.probability * each.evidence.cautious_infidelity for each in all_branches)


def _of_outcome(iteration: Iteration, outcome: int, dim: int) -> Iteration:
    # A calibration has no conditions, so its counts are in the first block.
    counts, rows = iteration.counts[:, :dim].copy(), iteration.state_rows
    counts[rows] = iteration.counts[rows, outcome * dim : (outcome + 1) * dim]
    return replace(iteration, counts=counts)
