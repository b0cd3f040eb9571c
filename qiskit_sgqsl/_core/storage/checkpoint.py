"""What a checkpoint holds: the plan, then one entry for each iteration."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.storage import encoding
from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._core.storage.journal import Journal


@dataclass(frozen=True)
class Checkpoint:
    """The contents of a checkpoint file.

    Attributes:
        journal: The file, ready to be added to.
        plan: The plan of the run.
        experiment: What identifies the experiment, or ``None`` for a bare learner.
        history: The finished iterations.
        pending: The request that was awaiting its counts.
        last_entries: The last entry with a request, and all after it. An experiment keeps its
            jobs there.
    """

    journal: Journal
    plan: Plan
    experiment: Json | None
    history: Sequence[Iteration]
    pending: Request | None
    last_entries: Sequence[Json]


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint, and refuse one that is damaged or from a newer release."""
    journal, entries = Journal.open(path)
    history = [iteration_from(entry) for entry in entries if "counts" in entry]
    opening = [entry for entry in entries if "plan" in entry][-1]
    last = max((index for index, entry in enumerate(entries) if "request" in entry), default=0)
    is_waiting = last and "counts" not in entries[last]
    pending = encoding.decode_request(entries[last]["request"]) if is_waiting else None
    plan = encoding.decode_plan(opening["plan"])
    return Checkpoint(journal, plan, opening["experiment"], history, pending, entries[last:])


def opening_entry(plan: Plan, experiment: Json | None = None) -> Json:
    """Return the first entry of a checkpoint. A later one replaces it."""
    return {"plan": encoding.encode_plan(plan), "experiment": experiment}


def pending_entry(request: Request) -> Json:
    """Return the entry of a request that has no counts yet. A later request replaces it."""
    return {"request": encoding.encode_request(request)}


def iteration_entry(iteration: Iteration) -> Json:
    """Return the entry of a finished iteration."""
    results = {
        "counts": encoding.encode_counts(iteration.counts),
        "job_ids": list(iteration.job_ids),
    }
    return pending_entry(iteration.request) | results | {"read_twice": iteration.read_twice}


def iteration_from(entry: Json) -> Iteration:
    """Undo ``iteration_entry``."""
    request = encoding.decode_request(entry["request"])
    counts = encoding.decode_counts(entry["counts"])
    return Iteration(request, counts, entry["job_ids"], entry.get("read_twice", False))
