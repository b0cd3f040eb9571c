"""How iterations are stored in an ``ExperimentData``: one entry for each setting.

The entries alone are enough for the analysis. The first of an iteration carries its request and
the plan. So do the circuits, or enough to derive it again, which lets the backend's jobs
stand in for the entries. An entry's ``metadata`` has:

- ``sgqsl_version``, ``iteration``, ``setting`` and ``job_ids``.
- ``request`` and ``plan``, as in a checkpoint, on the first of an iteration. Version 1 has the plan
  on the very first alone. A circuit has only the ``digest`` of a large request.
- ``cond_clbits``, the bits of a key that are the condition. A circuit's own label may also have
  ``post_select``, the bits that a shot must have, and ``settings``, that of each row of a sweep.
- ``packed_counts`` past 12 qubits, packed as in a checkpoint.
- ``stop_reason``, on the last of a complete run.

The experiment's own metadata has ``sgqsl_version``, ``m_qubits``, ``target``, and where they apply:

- ``sgqsl_analysis``, the options of the last analysis.
- ``sgqsl_interruption``, why the run ended early.
- ``sgqsl_labels``, a component's place and circuit, and ``sgqsl_in_adaptive_composite``.
- ``sgqsl_steering``, all entries but the last of a component of the framework's own composites.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit_experiments.exceptions import AnalysisError

from qiskit_sgqsl._core.loop import Loop
from qiskit_sgqsl._core.run.counts import Counts
from qiskit_sgqsl._core.run.history import Iteration, Request
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.sizes import CHIP
from qiskit_sgqsl._core.storage.encoding import (
    Json,
    decode_counts,
    decode_plan,
    decode_request,
    encode_counts,
    encode_request,
    require_known_version,
)
from qiskit_sgqsl._qiskit.circuits.compiler import Layout
from qiskit_sgqsl._qiskit.circuits.sweep import SETTINGS_KEY
from qiskit_sgqsl._qiskit.results.replay import replayed

VERSION = 4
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
    if layout:
        label["offset"] = layout.offset
    if layout and layout.conditions:
        label["cond_clbits"] = list(layout.conditions)
    if layout and layout.post_select:
        label["post_select"] = list(layout.post_select)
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
            label = circuit_metadata(index, row, layout if is_state else Layout(0, ()))
            bits = [*range(plan.qubits, plan.qubits + plan.conditions), *range(plan.qubits)]
            bits = bits if is_state else list(range(plan.qubits * (1 + iteration.read_twice)))
            label["job_ids"] = list(job_ids)
            if plan.size != CHIP:
                entries.append(entry_of(_by_bit_string(counts, bits), job_ids[0], label))
            else:
                # Nearly every shot has an outcome of its own, and a bit string takes a byte a bit.
                label["packed_counts"] = encode_counts(counts.of_bits(bits))
                entries.append(entry_of({}, job_ids[0], label) | {"shots": int(counts.totals[0])})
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
    entries = [e for e in (*steering, *entries) if e.get("counts") is not None]
    entries = [row for entry in entries for row in _rows_of_sweep(entry)]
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
    history: list[Iteration] = []
    iterations = _by_iteration(entries)
    plan = decode_plan(iterations[0][0]["plan"])
    for opening, own in iterations:
        # A larger budget may have changed the plan along the way.
        plan = decode_plan(opening["plan"]) if "plan" in opening else plan
        if "request" not in opening:
            # Kept with the data, so that once they are saved nothing need be derived again.
            opening["request"] = encode_request(replayed(plan, history, opening["digest"]))
        history.append(_iteration_from(plan, decode_request(opening["request"]), own))
    qubits = metadata.get("m_qubits") or plan.facts.qubits
    stop_reason = next((label["stop_reason"] for label in labels if "stop_reason" in label), None)
    is_rebuilt = not any("job_ids" in label for label in labels)
    if is_rebuilt and all(iteration.counts.totals.all() for iteration in history):
        stop_reason = Loop(plan, history).stop_reason
    return StoredRun(plan, history, stop_reason, is_rebuilt, qubits, metadata.get("target"))


def _rows_of_sweep(entry: Json) -> Iterator[Json]:
    """Yield an entry for each setting. A sweep's has all their shots, one row after another."""
    label = entry.get("metadata", {})
    if "sgqsl_version" not in label or SETTINGS_KEY not in label:
        yield entry
        return
    shots = len(entry["memory"]) // len(label[SETTINGS_KEY])
    for index, setting in enumerate(label[SETTINGS_KEY]):
        counts = Counter(entry["memory"][index * shots : (index + 1) * shots])
        yield {"counts": counts, "metadata": label | {"setting": setting} if index else label}


def _iteration_from(plan: Plan, request: Request, entries: Sequence[Json]) -> Iteration:
    rows = [Counter[int]() for _ in request.settings]
    for entry in entries:
        label, keys = entry["metadata"], [key.replace(" ", "") for key in entry["counts"]]
        setting = request.settings[label["setting"]]
        is_calibration = setting.prepared is not None and not setting._reads_once
        width = plan.qubits * (1 + (plan.readout.reads_twice and is_calibration))
        numbers = [int(key, 16 if key.startswith("0x") else 2) for key in keys]
        offset = label.get("offset", max([width, *map(len, keys)]) - width)
        counts = dict(zip(numbers, entry["counts"].values(), strict=True))
        if packed := label.get("packed_counts"):
            counts = decode_counts(packed).by_outcome()
        layout = Layout(offset, label.get("cond_clbits", ()), label.get("post_select", ()))
        rows[label["setting"]].update(layout.outcomes(counts, plan.qubits))
    return iteration_of(plan, request, rows)


def _by_iteration(entries: Sequence[Json]) -> list[tuple[Json, list[Json]]]:
    """Return for each iteration the label that describes it, and all its entries."""
    own: dict[int, list[Json]] = defaultdict(list)
    for entry in entries:
        own[entry["metadata"]["iteration"]].append(entry)
    labels = [entry["metadata"] for entry in entries]
    # Entries that we made have every setting once. A job repeats a circuit that has many shots.
    made = Counter((label["iteration"], label["setting"]) for label in labels if "job_ids" in label)
    is_one_run = max(made.values(), default=1) == 1
    openings: dict[int, Json] = {}
    for label in labels:
        if key := next((key for key in ("digest", "request") if key in label), None):
            is_one_run &= openings.setdefault(label["iteration"], label).get(key) == label[key]
    if not is_one_run or len({label["plan"]["seed"] for label in labels if "plan" in label}) > 1:
        raise AnalysisError("The data must hold exactly one run of SGQSLExperiment.run().")
    if missing := set(range(max(own) + 1)) - openings.keys():
        raise AnalysisError(
            f"The data have gaps: the first circuit of iteration {min(missing)} is missing. Add "
            "all jobs of the run."
        )
    return [(openings[index], own[index]) for index in sorted(own)]
