"""The checkpoint of an experiment: whose it is, and what a resumed run takes from it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.storage.checkpoint import iteration_entry, opening_entry, read_checkpoint
from qiskit_sgqsl._core.storage.encoding import Json, encode_plan
from qiskit_sgqsl._core.storage.journal import Journal


class RunCheckpoint:
    """A file to continue from, if it exists, and to save to.

    Args:
        path: The file.
        identity: What the file must agree on, besides the plan.
    """

    def __init__(self, path: Path, identity: Json) -> None:
        self.path = path
        self._identity = identity
        self._stored = read_checkpoint(path) if path.exists() else None
        self._journal = self._stored and self._stored.journal

    @property
    def history(self) -> Sequence[Iteration]:
        """The iterations that the file had."""
        return self._stored.history if self._stored else ()

    def resumed_plan(self, plan: Plan, open_choices: Collection[str]) -> Plan:
        """Return the plan with the file's own choices, or refuse the file of another experiment."""
        if self._stored is None:
            return plan
        stored = self._stored.plan
        plan = replace(plan, **{name: getattr(stored, name) for name in open_choices})
        theirs = _choices(stored) | (self._stored.experiment or {})
        ours = _choices(plan) | self._identity
        if differing := [name for name in ours if ours[name] != theirs.get(name)]:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another experiment: it differs in "
                f"{', '.join(differing)}. Name another file, or delete this one."
            )
        return plan

    def open(self, plan: Plan) -> None:
        """Create the file now, so that a path that cannot be written costs no shot."""
        if not self._journal:
            self._journal = Journal.create(self.path, [opening_entry(plan, self._identity)])

    def save(self, iteration: Iteration) -> None:
        """Add a finished iteration."""
        assert self._journal
        self._journal.append([iteration_entry(iteration)])


def _choices(plan: Plan) -> Json:
    """Return a plan without the device's figures, which change with every calibration."""
    return encode_plan(replace(plan, readout=replace(plan.readout, qubits=(), reported_error=0)))
