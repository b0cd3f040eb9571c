"""The ask/tell loop behind both :class:`Learner` and the experiments."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qiskit_sgqsl._core.kinds import branches, strategy_of
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results.branches import Branch, stopping_infidelity
from qiskit_sgqsl._core.results.reconstruction import Reconstruction
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Plan


class Loop:
    """A run in progress. All its state follows from the plan and the history.

    Attributes:
        pending: The request that awaits its counts.
    """

    def __init__(
        self, plan: Plan, history: Sequence[Iteration] = (), pending: Request | None = None
    ) -> None:
        self.plan = plan
        self.strategy = strategy_of(plan)
        self.history = list(history)
        self.pending = pending
        self._branches: list[Branch] = []

    def branches(self) -> list[Branch]:
        """Return the fit so far of each conditional state, or of the only one."""
        self._branches = self._branches or branches(self.plan, self.history)
        return self._branches

    @property
    def likeliest(self) -> Branch:
        """The only branch, or that of the likeliest conditional outcome."""
        return max(self.branches(), key=lambda branch: branch.probability)

    @property
    def reconstruction(self) -> Reconstruction:
        """The fit so far of the state, or of the likeliest conditional one."""
        return self.likeliest.reconstruction

    @property
    def stop_reason(self) -> str | None:
        """Why the run is over, or ``None`` while it is not."""
        if self.pending is not None:
            return None
        target = self.plan.target_infidelity
        if target and self._is_time_to_check() and stopping_infidelity(self.branches()) < target:
            # More copies would not help against the readout, so the run ends either way.
            room = target - stopping_infidelity(self.branches())
            is_small = not self.plan.readout.is_mitigated and self.plan.facts.reported_error < room
            is_met = is_small or not self.reconstruction.readout_problem
            return "target_infidelity" if is_met else "readout_error"
        return "budget" if self.strategy.exhausted(self.history) else None

    def ask(self) -> Request:
        """Return the next request, and the same one until it is answered."""
        if self.pending is None:
            if self.stop_reason:
                raise RuntimeError("ask() was called on a learner that is done.")
            self.pending = self.proposal()
        return self.pending

    @single_threaded()
    def proposal(self) -> Request:
        """Return the request that follows from the plan and the history."""
        return self.strategy.propose(self.history, self.branches)

    def tell(self, counts: Iterable[ArrayLike]) -> None:
        """Record a full table of counts for the pending request. Wrong counts change nothing."""
        if self.pending is None:
            raise RuntimeError("tell() must follow ask(), and only once: no settings are pending.")
        table = _table(counts, self.pending, self.plan.outcomes)
        self.record(Iteration(self.pending, Counts.from_table(table)))

    def record(self, iteration: Iteration) -> None:
        """Record the pending request with its counts."""
        if not iteration.state_copies:
            raise ValueError("All counts of the state are zero: there is nothing to learn from.")
        self.history.append(iteration)
        self.pending, self._branches = None, []

    def _is_time_to_check(self) -> bool:
        """Check at every 5% more iterations, so that the fits of a long run stay cheap."""
        done = len(self.history)
        return done > 0 and int(math.log(done, 1.05)) != int(math.log(done + 1, 1.05))


def _table(counts: Iterable[ArrayLike], request: Request, dim: int) -> np.ndarray:
    expected = f"tell() takes {len(request.settings)} arrays of {dim} counts, one for each setting"
    try:
        table = np.array(list(counts))
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, got arrays of unequal length or no arrays.") from None
    if table.shape != (len(request.settings), dim):
        raise ValueError(f"{expected}, got shape {table.shape}.")
    if table.dtype.kind not in "fiu":
        raise ValueError(f"{expected}, got values of type {table.dtype}.")
    table = table.astype(float)
    if not (table.min() >= 0 and table.max() < np.inf):
        wrong = table[~((table >= 0) & (table < np.inf))][0]
        raise ValueError(f"Counts must be finite (not NaN) and not negative, got {wrong}.")
    if request.settings[0].shots > 1:
        Counts.from_table(table).refuse_probabilities()
    return table
