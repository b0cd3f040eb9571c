"""What the block and product methods share: refit all counts, then measure around the fit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import count, cycle, islice

import numpy as np

from qiskit_sgqsl._core.estimators.branches import Branch, cautious_infidelity
from qiskit_sgqsl._core.estimators.evidence import Evidence
from qiskit_sgqsl._core.model.bases import Basis, Setting
from qiskit_sgqsl._core.model.history import Iteration, Request
from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.strategies.schedule import Schedule

# The share of circuits that calibrate is this over √d, for each revision of the defaults. More
# narrows the bar of a fidelity a little further, but costs the state more than that.
_CALIBRATION = {1: 0.45, 2: 0.65}
# A qubit's small eigenvalue is the difference of two rare frequencies, in its eigenbasis and after
# preparing 0. So the two get about equal shots, and outcome 1 needs little calibration.
_QUBIT_CALIBRATION = 0.4
_EXTRA_ZERO_CALIBRATIONS = 4


class RefittingStrategy(ABC):
    """A strategy of a few growing iterations, each steered by the likelihood fit so far.

    Args:
        plan: The plan.
        start_bases: How many bases ``_start`` gives.
        bases: How many bases a later iteration should have.
    """

    def __init__(self, plan: Plan, start_bases: int, bases: int) -> None:
        self._plan = plan
        self._calibration_states = len(plan.readout.calibration_settings(1))
        self._start_bases = start_bases
        circuits = next(n for n in count(bases) if n - self._calibration_circuits(n) >= bases)
        self._schedule = Schedule(plan, start_bases + self._calibration_states, circuits, bases)

    @abstractmethod
    def _start(self, rng: np.random.Generator) -> Sequence[Basis]:
        """Return bases that together determine any state."""

    @abstractmethod
    def _steer(
        self, evidence: Evidence, number: int, shots: int, rng: np.random.Generator
    ) -> Sequence[Basis]:
        """Return ``number`` bases around the current fit."""

    @property
    def copies(self) -> int:
        """The most copies that the run can spend."""
        return self._schedule.copies

    @property
    def iterations(self) -> int:
        """The most iterations that the run can have."""
        return self._schedule.iterations

    def outline(self, history: Sequence[Iteration]) -> list[tuple[int, int]]:
        """Return the settings and shots of each iteration to come."""
        return self._schedule.outline(history)

    def exhausted(self, history: Sequence[Iteration]) -> bool:
        """Return whether the budget is spent."""
        return self._schedule.exhausted(history)

    def propose(self, history: Sequence[Iteration], branches: Sequence[Branch]) -> Request:
        """Return the start bases, or bases around the fit of all counts so far."""
        plan = self._plan
        rng = plan.rng(len(history))
        derived_from: dict[str, np.ndarray] = {}
        if not history:
            circuits, shots = self._schedule.next_size(history, None)
            calibrating = min(self._calibration_circuits(circuits), circuits - self._start_bases)
            bases: Sequence[Basis] = list(islice(cycle(self._start(rng)), circuits - calibrating))
        else:
            expected = cautious_infidelity(branches) if plan.target_infidelity else None
            circuits, shots = self._schedule.next_size(history, expected)
            calibrating = self._calibration_circuits(circuits)
            bases = self._steer_by_weight(branches, circuits - calibrating, shots, rng)
            if not plan.conditions:
                fit = branches[0].evidence.steering_fit
                derived_from = {"frame": fit.vectors, "eigenvalues": fit.values}
        levels = plan.readout.calibration_settings(shots)
        if plan.dim == 2:
            levels += levels[:1] * _EXTRA_ZERO_CALIBRATIONS
        calibration = islice(cycle(levels), calibrating)
        return Request([*calibration, *(Setting(basis, shots) for basis in bases)], derived_from)

    def _steer_by_weight(
        self, branches: Sequence[Branch], number: int, shots: int, rng: np.random.Generator
    ) -> list[Basis]:
        """Share the bases among the conditional states, as often as each occurs."""
        ends = np.round(np.cumsum([branch.probability for branch in branches]) * number)
        return [
            basis
            for branch, share in zip(branches, np.diff(ends, prepend=0).astype(int), strict=True)
            if share
            for basis in self._steer(
                branch.evidence, share, max(round(shots * branch.probability), 1), rng
            )
        ]

    def _calibration_circuits(self, circuits: int) -> int:
        """Calibrate in every iteration, so that the calibration ages with the data.

        The state has about d² unknowns against the readout's few, so the share falls with d.
        """
        if not self._calibration_states:
            return 0
        dim = self._plan.dim
        share = _QUBIT_CALIBRATION if dim == 2 else _CALIBRATION[self._plan.revision] / np.sqrt(dim)
        sets = max(1, round(share * circuits / self._calibration_states))
        return int(sets * self._calibration_states)
