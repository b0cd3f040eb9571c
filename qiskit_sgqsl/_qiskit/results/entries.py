"""How iterations are stored in an ``ExperimentData``: one entry for each setting.

The entries alone are enough for the analysis. The first of an iteration carries its request, and
the first of all the plan.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit_experiments.exceptions import AnalysisError

from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.storage.encoding import (
    Json,
    decode_plan,
    decode_request,
    encode_plan,
    encode_request,
    require_known_version,
)

VERSION = 2
STEERING_KEY = "sgqsl_steering"


@dataclass(frozen=True)
class StoredRun:
    """A run as read back. It has no ``stop_reason`` if it did not reach its end."""

    plan: Plan
    history: Sequence[Iteration]
    stop_reason: str | None


def circuit_metadata(iteration: int, setting: int) -> Json:
    """Return the label that ties a circuit's counts to its setting."""
    return {"sgqsl_version": VERSION, "iteration": iteration, "setting": setting}


def iteration_entries(plan: Plan, index: int, iteration: Iteration) -> list[Json]:
    """Return the entries of an iteration, leaving out the settings for which no job returned."""
    width = plan.dim.bit_length() - 1
    entries: list[Json] = []
    for row, job_ids in enumerate(iteration.job_ids):
        if job_ids:
            counts = iteration.counts[row].tolist()
            entries.append(
                {
                    "counts": {f"{key:0{width}b}": int(n) for key, n in enumerate(counts) if n},
                    "shots": int(sum(counts)),
                    "meas_level": 2,
                    "job_id": job_ids[0],
                    "metadata": circuit_metadata(index, row) | {"job_ids": list(job_ids)},
                }
            )
    if entries:
        entries[0]["metadata"]["request"] = encode_request(iteration.request)
        if index == 0:
            entries[0]["metadata"]["plan"] = encode_plan(plan)
    return entries


def read_run(entries: Sequence[Json], metadata: Mapping[str, object]) -> StoredRun:
    """Rebuild a run from an experiment's entries and metadata."""
    steering = metadata.get(STEERING_KEY, [])
    assert isinstance(steering, list)
    entries = [entry for entry in (*steering, *entries) if entry.get("counts") is not None]
    if not entries:
        raise AnalysisError("There are no counts to analyse: no iteration finished.")
    labels = [entry.get("metadata", {}) for entry in entries]
    if any("sgqsl_version" not in label for label in labels):
        raise AnalysisError("These data do not come from an SGQSLExperiment.")
    for label in labels:
        require_known_version("The experiment data", label["sgqsl_version"], VERSION)
    plans = [label["plan"] for label in labels if "plan" in label]
    if len(plans) != 1:
        raise AnalysisError(
            f"The data must hold exactly one run of SGQSLExperiment.run(), found {len(plans)}."
        )
    plan = decode_plan(plans[0])
    requests = {
        label["iteration"]: decode_request(label["request"])
        for label in labels
        if "request" in label
    }
    if {label["iteration"] for label in labels} | set(range(len(requests))) != requests.keys():
        raise AnalysisError("The data have gaps: the first entry of an iteration is missing.")
    history = [
        Iteration(request, np.zeros((len(request.settings), plan.dim)))
        for _, request in sorted(requests.items())
    ]
    width = plan.dim.bit_length() - 1
    for entry, label in zip(entries, labels, strict=True):
        row = history[label["iteration"]].counts[label["setting"]]
        for key, count in entry["counts"].items():
            row[int(key.replace(" ", "")[:width], 2)] += count
    stop_reasons = (label["stop_reason"] for label in labels if "stop_reason" in label)
    return StoredRun(plan, history, next(stop_reasons, None))
