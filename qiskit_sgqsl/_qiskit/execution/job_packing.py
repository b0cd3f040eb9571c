"""Pack the circuits of one step into jobs that respect the device's limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from qiskit_experiments.framework import BaseExperiment

from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.execution.tree import Address, Leaf, Slot, arrange


@dataclass(frozen=True)
class PlannedJob:
    """The circuits of one job, which all have the same shots."""

    slots: Sequence[Slot]
    shots: int


def plan_jobs(
    root: BaseExperiment, device: Device, demands: Sequence[tuple[Leaf, int, int]]
) -> list[PlannedJob]:
    """Return the jobs of a step, given each leaf's number of circuits and its shots.

    A sampler's job has one number of shots, so only leaves with equal shots share jobs.
    """
    groups: dict[tuple[Address, int], dict[Address, int]] = {}
    for leaf, circuits, shots in demands:
        groups.setdefault((leaf.job_group, shots), {})[leaf.address] = circuits
    experiments = [root, *(leaf.experiment for leaf, _, _ in demands)]
    limits = (experiment.experiment_options.get("max_circuits") for experiment in experiments)
    max_circuits = min(filter(None, limits), default=None)
    jobs = []
    for (_, total), sizes in groups.items():
        repeats, shots = device.pieces(total)
        slots = [slot for slot in arrange(root, sizes) for _ in range(repeats)]
        most = device.circuits_per_job(shots, max_circuits)
        jobs += [PlannedJob(slots[i : i + most], shots) for i in range(0, len(slots), most)]
    return jobs


def job_info(
    root: BaseExperiment, device: Device, outlines: Sequence[tuple[Leaf, list[tuple[int, int]]]]
) -> Mapping[str, int | None]:
    """Return the totals of a whole run, under the keys of ``BaseExperiment.job_info``."""
    jobs = []
    for step in range(max(len(outline) for _, outline in outlines)):
        demands = [(leaf, *outline[step]) for leaf, outline in outlines if step < len(outline)]
        jobs += plan_jobs(root, device, demands)
    return {
        "Total number of circuits in the experiment": sum(len(job.slots) for job in jobs),
        "Maximum number of circuits per job": device.max_circuits(
            root.experiment_options.max_circuits
        ),
        "Total number of jobs": len(jobs),
    }
