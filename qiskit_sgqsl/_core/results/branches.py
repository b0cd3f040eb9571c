"""The states of a run: one, or one for each outcome of some mid-circuit measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.results.reconstruction import Reconstruction
from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.sizes import parameters

# With fewer shots for each parameter, errors are too far from Gaussian for the bars to hold.
_LEAST_SHOTS_PER_PARAMETER = 10


@dataclass(frozen=True)
class Branch:
    """The shots that had one conditional outcome.

    Attributes:
        reconstruction: The fit to them and to the calibration.
        outcome: The outcome, or ``None`` if the run has no conditions but ``post_select``.
        probability: Their share of all shots on the state.
        shots: Their number, if the run has conditions.
    """

    reconstruction: Reconstruction
    outcome: int | None = None
    probability: float = 1.0
    shots: float = np.inf

    @property
    def caveat(self) -> str | None:
        """A note if the outcome is too rare for its state to be trusted."""
        plan = self.reconstruction.plan
        if self.shots >= _LEAST_SHOTS_PER_PARAMETER * parameters(plan.dim):
            return None
        return f"This outcome occurred in only {self.shots:.0f} shots, too few to learn its state."


def split_by_outcome(
    plan: Plan, history: Sequence[Iteration], reconstruct: Callable[[Records], Reconstruction]
) -> list[Branch]:
    """Return a branch for each conditional outcome that occurred, in their order."""
    if not plan.conditions:
        return [Branch(reconstruct(Records.of_run(plan, history)))]
    bits = range(plan.dim.bit_length() - 1, plan.outcomes.bit_length() - 1)
    shots = np.sum([each.counts.marginal(bits)[each.is_state].sum(axis=0) for each in history], 0)
    kept, found = shots[: len(shots) >> plan.post_selects], []
    if not kept.any():
        raise ValueError(
            f"None of the {shots.sum():.0f} shots had the bits that post_select asks for."
        )
    plain = replace(plan, conditions=0, post_selects=False)
    for outcome in np.flatnonzero(kept).tolist():
        own = [_of_outcome(iteration, outcome, bits) for iteration in history]
        reconstruction = reconstruct(Records.of_run(plain, own))
        label = outcome if len(kept) > 1 else None
        found.append(Branch(reconstruction, label, shots[outcome] / shots.sum(), shots[outcome]))
    return found


def stopping_infidelity(all_branches: Sequence[Branch]) -> float:
    """Return the infidelity that the stop rule goes by, averaged over the outcomes."""
    weights = [branch.probability for branch in all_branches]
    infidelities = [branch.reconstruction.stopping_infidelity for branch in all_branches]
    return float(np.average(infidelities, weights=weights))


def _of_outcome(iteration: Iteration, outcome: int, bits: range) -> Iteration:
    counts = iteration.counts
    is_kept = (counts.numbers(bits) == outcome) | ~iteration.is_state[counts.rows]
    return replace(iteration, counts=counts.of_entries(is_kept))
