"""What a run will cost, worked out before its first job."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from qiskit_experiments.framework import BaseExperiment

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._qiskit.backends import timing
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.execution.job_packing import plan_jobs
from qiskit_sgqsl._qiskit.execution.runners import Runner
from qiskit_sgqsl._qiskit.execution.tree import Leaf

# Far above real use: the paper's algorithm on six qubits takes 6401 jobs.
MAX_JOBS = 50_000
MAX_CIRCUITS = 1_000_000


@dataclass(frozen=True)
class Cost:
    """The totals of a run. They are upper bounds where a stop rule applies."""

    jobs: int
    circuits: int
    shots: int
    seconds: float | None

    def __str__(self) -> str:
        time = "" if self.seconds is None else f", about {self.seconds:.0f} s of QPU time"
        return f"{self.jobs} jobs, {self.circuits} circuits, {self.shots} shots{time}"


def cost_of(root: BaseExperiment, device: Device, runners: Sequence[tuple[Leaf, Runner]]) -> Cost:
    """Return the cost of what is left of a run, or refuse one that is past the limits."""
    outlines = []
    for _, runner in runners:
        validation.require_at_most(MAX_JOBS, runner.most_steps, "jobs")
        outlines.append(runner.outline())
        distinct = Counter(outlines[-1]).items()
        pieces = sum(circuits * device.pieces(shots)[0] * n for (circuits, shots), n in distinct)
        validation.require_at_most(MAX_CIRCUITS, pieces, "circuits")
    # A long run repeats the same few steps.
    steps = Counter(
        tuple((index, *sizes[step]) for index, sizes in enumerate(outlines) if step < len(sizes))
        for step in range(max(map(len, outlines)))
    )
    has_timings = timing.has_timings(device)
    share, seconds_per_shot = {}, {}
    for (leaf, runner), sizes in zip(runners, outlines, strict=True):
        # Under a stop rule any iteration could be large, but not all of them.
        share[leaf.address] = min(runner.copies_left / max(sum(n * s for n, s in sizes), 1), 1)
        if has_timings and sizes:
            seconds_per_shot[leaf.address] = timing.seconds_per_shot(device, runner.long_circuit())
    jobs = circuits = 0
    shots = seconds = 0.0
    for step, repeats in steps.items():
        demands = [(runners[index][0], number, each) for index, number, each in step]
        for job in plan_jobs(root, device, demands):
            jobs, circuits = jobs + repeats, circuits + repeats * len(job.slots)
            for slot in job.slots:
                executions = repeats * job.shots * max(share[address] for address, _ in slot)
                shots += executions
                seconds += executions * max(seconds_per_shot.get(each, 0) for each, _ in slot)
    validation.require_at_most(MAX_JOBS, jobs, "jobs")
    validation.require_at_most(MAX_CIRCUITS, circuits, "circuits")
    seconds += timing.SECONDS_PER_JOB * jobs
    return Cost(jobs, circuits, round(shots), seconds if has_timings else None)
