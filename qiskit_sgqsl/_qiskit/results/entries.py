"""How iterations are stored in an ``ExperimentData``: one entry for each setting.

The entries alone are enough for the analysis. The first of an iteration carries its request and
the plan. So do the circuits, which lets the backend's jobs stand in for the entries.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit_experiments.exceptions import AnalysisError

from qiskit_sgqsl._core.loop import Loop
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.storage.encoding import (
    Json,
    decode_plan,
    decode_request,
    require_known_version,
)
from qiskit_sgqsl._qiskit.circuits.compiler import Layout

VERSION = 3
STEERING_KEY = "sgqsl_steering"
COMPONENT_KEY = "sgqsl_in_adaptive_composite"
# The entry of a component that got no counts.
NO_COUNTS: Json = {"shots": 0, "metadata": {}}


_INCOMPLETE = "The run is incomplete: it failed, timed out or was cancelled. See errors()."


@dataclass(frozen=True)
class StoredRun:
    """A run as read back.

    Attributes:
        plan: Its plan.
        history: Its iterations.
        stop_reason: Why it ended, or ``None`` if it did not reach its end.
        is_rebuilt: Whether the entries came straight from the backend's jobs.
        qubits: The physical qubits that were measured.
        target: The experiment's own target.
        is_stock: Whether it was one of the framework's state tomographies.
    """

    plan: Plan
    history: Sequence[Iteration]
    stop_reason: str | None
    is_rebuilt: bool = False
    qubits: Sequence[int] = ()
    target: Any = None
    is_stock: bool = False

    @property
    def caveat(self) -> str | None:
        """Why the result is bad whatever its counts say."""
        return None if self.stop_reason else _INCOMPLETE


def circuit_metadata(iteration: int, setting: int, layout: Layout | None = None) -> Json:
    """Return the label that ties a circuit's counts to its setting."""
    label: Json = {"sgqsl_version": VERSION, "iteration": iteration, "setting": setting}
    if layout and layout.conditions:
        label["cond_clbits"] = list(layout.conditions)
    return label


def entry_of(counts: dict[str, int], job_id: str, metadata: Json) -> Json:
    """Return a data entry as the framework makes them."""
    entry = {"counts": counts, "shots": sum(counts.values()), "meas_level": 2}
    return entry | {"job_id": job_id, "metadata": metadata}


def iteration_entries(
    plan: Plan, index: int, iteration: Iteration, description: Json
) -> list[Json]:
    """Return the entries of an iteration, leaving out the settings for which no job returned."""
    # As in the circuits, the measured qubits' bits lead, and the conditional ones follow.
    layout, entries = Layout(plan.conditions, range(plan.conditions)), []
    rows = zip(iteration.counts.split(), iteration.is_state, iteration.job_ids, strict=True)
    for row, (counts, is_state, job_ids) in enumerate(rows):
        if job_ids:
            label = circuit_metadata(index, row, layout if is_state else None)
            bits = [*range(plan.qubits, plan.qubits + plan.conditions), *range(plan.qubits)]
            bits = bits if is_state else list(range(plan.qubits * (1 + iteration.read_twice)))
            label["job_ids"] = list(job_ids)
            entries.append(entry_of(_by_bit_string(counts, bits), job_ids[0], label))
    if entries:
        entries[0]["metadata"] |= description
    return entries


def _by_bit_string(counts: Counts, bits: Sequence[int]) -> dict[str, int]:
    digits = np.ascontiguousarray(counts.bits(bits[::-1]).T + ord("0"))
    keys, found = digits.view(f"S{len(bits)}")[:, 0].astype(str).tolist(), Counter[str]()
    for key, count in zip(keys, counts.values.astype(int).tolist(), strict=True):
        found[key] += count
    return dict(found)


def iteration_of(
    plan: Plan,
    request: Request,
    rows: Sequence[Mapping[int, float]],
    job_ids: Sequence[Sequence[str]] = (),
) -> Iteration:
    """Return an iteration from a backend, given each setting's counts by outcome number."""
    reads_twice = plan.readout.reads_twice
    width = max(plan.outcomes, plan.dim ** (1 + reads_twice))
    return Iteration(request, Counts.from_mappings(rows, width), job_ids, reads_twice)


def read_run(entries: Sequence[Json], metadata: Mapping[str, Any]) -> StoredRun:
    """Rebuild a run from an experiment's entries, in any order, and its metadata."""
    steering = metadata.get(STEERING_KEY, [])
    entries = [entry for entry in (*steering, *entries) if entry.get("counts") is not None]
    if not entries:
        raise AnalysisError("There are no counts to analyse: no iteration finished.")
    labels = [entry.get("metadata", {}) for entry in entries]
    if any("sgqsl_version" not in label for label in labels):
        is_composite = any("composite_index" in label for label in labels)
        advice = " For a composite, use its own analysis, or fit_data with component=."
        raise AnalysisError(
            "These data do not come from an SGQSLExperiment or a state tomography."
            + advice * is_composite
        )
    for label in labels:
        require_known_version("The experiment data", label["sgqsl_version"], VERSION)
    plan, requests = _plan_and_requests(entries)
    found = [[Counter[int]() for _ in request.settings] for request in requests]
    for entry, label in zip(entries, labels, strict=True):
        keys = [key.replace(" ", "") for key in entry["counts"]]
        setting = requests[label["iteration"]].settings[label["setting"]]
        width = plan.qubits * (1 + (plan.readout.reads_twice and setting.prepared is not None))
        layout = Layout(max([width, *map(len, keys)]) - width, label.get("cond_clbits", ()))
        counts = dict(zip((int(key, 2) for key in keys), entry["counts"].values(), strict=True))
        found[label["iteration"]][label["setting"]].update(layout.outcomes(counts, plan.qubits))
    history = [iteration_of(plan, *each) for each in zip(requests, found, strict=True)]
    qubits = metadata.get("m_qubits") or plan.facts.qubits
    stop_reason = next((label["stop_reason"] for label in labels if "stop_reason" in label), None)
    is_rebuilt = not any("job_ids" in label for label in labels)
    if is_rebuilt and all(iteration.counts.totals.all() for iteration in history):
        stop_reason = Loop(plan, history).stop_reason
    return StoredRun(plan, history, stop_reason, is_rebuilt, qubits, metadata.get("target"))


def _plan_and_requests(entries: Sequence[Json]) -> tuple[Plan, list[Request]]:
    """Return the last plan, which a larger budget may have changed, and all requests."""
    labels = sorted((entry["metadata"] for entry in entries), key=lambda label: label["iteration"])
    requests: dict[int, Json] = {}
    # Entries that we made have every setting once. A job repeats a circuit that has many shots.
    made = Counter((label["iteration"], label["setting"]) for label in labels if "job_ids" in label)
    is_one_run = max(made.values(), default=1) == 1
    for label in labels:
        if "request" in label:
            is_one_run &= (
                requests.setdefault(label["iteration"], label["request"]) == label["request"]
            )
    plans = [label["plan"] for label in labels if "plan" in label]
    if not is_one_run or len({plan["seed"] for plan in plans}) > 1:
        raise AnalysisError("The data must hold exactly one run of SGQSLExperiment.run().")
    missing = set(range(labels[-1]["iteration"] + 1)) - requests.keys()
    if missing or not plans:
        raise AnalysisError(
            f"The data have gaps: the first circuit of iteration {min(missing, default=0)} is "
            "missing. Add all jobs of the run."
        )
    return decode_plan(plans[-1]), [decode_request(request) for request in requests.values()]
