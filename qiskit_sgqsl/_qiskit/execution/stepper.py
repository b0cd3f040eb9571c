"""Advance all runners of a run by one step: submit their circuits, and hand back the counts."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import JobError
from qiskit_experiments.framework import BaseExperiment

from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.backends.job_results import read_counts, wait_for_result
from qiskit_sgqsl._qiskit.execution.job_packing import PlannedJob, plan_jobs
from qiskit_sgqsl._qiskit.execution.runners import CircuitCounts, Emit, Runner
from qiskit_sgqsl._qiskit.execution.tree import Address, Leaf, merge


class Stepper:
    """Steps the runners of a tree of experiments together.

    Args:
        root: The tree.
        runners: The leaves that take runner.
        device: Where they run.
        stream: Sets this run's simulator seeds apart from those of its siblings.
    """

    def __init__(
        self,
        root: BaseExperiment,
        runners: Sequence[tuple[Leaf, Runner]],
        device: Device,
        stream: Address = (),
    ) -> None:
        self.runners = runners
        self._root = root
        self._device = device
        self._stream = stream
        self._stop = threading.Event()
        self._in_flight: list[Any] = []
        self._emitters: dict[Address, Emit] = {}

    @property
    def done(self) -> bool:
        """Whether every runner has finished."""
        return all(runner.done for _, runner in self.runners)

    @property
    def stopped(self) -> bool:
        """Whether ``stop`` was called."""
        return self._stop.is_set()

    def start(self, store: Callable[[Leaf, list[Json]], None]) -> None:
        """Name where the data go, and hand over those from checkpoints."""
        self._emitters = {leaf.address: partial(store, leaf) for leaf, _ in self.runners}
        for leaf, runner in self.runners:
            runner.start(self._emitters[leaf.address])

    def stop(self) -> None:
        """Submit nothing more, and cancel the jobs in flight. Any thread may call this."""
        self._stop.set()
        for job in list(self._in_flight):
            # A job that has just finished refuses, and its counts are then still collected.
            with contextlib.suppress(Exception):
                job.cancel()

    def step(self) -> None:
        """Run one step. Whatever fails, all counts that were paid for are handed over first."""
        active = [(leaf, runner) for leaf, runner in self.runners if not runner.done]
        circuits, demands = {}, []
        for leaf, runner in active:
            circuits[leaf.address], shots = runner.next_circuits()
            demands.append((leaf, len(circuits[leaf.address]), shots))
        received = {address: [CircuitCounts() for _ in each] for address, each in circuits.items()}
        # The key follows from the runners' progress alone, so a resumed run draws the same shots.
        key = [len(self._stream), *self._stream, *(runner.steps for _, runner in self.runners)]
        errors: list[BaseException] = []
        submitted = []
        for number, planned in enumerate(plan_jobs(self._root, self._device, demands)):
            for slot in planned.slots:
                for address, index in slot:
                    received[address][index].awaited += 1
            if not errors and not self.stopped:
                with _collecting(errors):
                    batch = [merge([circuits[a][i] for a, i in slot]) for slot in planned.slots]
                    job = self._device.submit(batch, planned.shots, [*key, number])
                    submitted.append((job, planned, batch))
                    self._in_flight.append(job)
        if self.stopped:
            # A stop that came during a submission has missed that job.
            self.stop()
        for job, planned, batch in submitted:
            with _collecting(errors):
                self._collect(job, planned, batch, circuits, received)
        self._in_flight = []
        for leaf, runner in active:
            with _collecting(errors):
                runner.record_counts(received[leaf.address], self._emitters[leaf.address])
        if errors:
            raise errors[0]

    def _collect(
        self,
        job: Any,
        planned: PlannedJob,
        batch: list[QuantumCircuit],
        circuits: Mapping[Address, list[QuantumCircuit]],
        received: Mapping[Address, list[CircuitCounts]],
    ) -> None:
        job_id = job.job_id()
        try:
            result = wait_for_result(job, self._stop)
        except Exception as error:
            raise JobError(
                f"Job {job_id} gave no result: {type(error).__name__}: {error}"
            ) from error
        all_counts = read_counts(result, batch)
        for slot, counts in zip(planned.slots, all_counts, strict=True):
            if counts is None:
                continue
            offset = 0
            for address, index in slot:
                width = circuits[address][index].num_clbits
                received[address][index].add(job_id, counts, offset, width)
                offset += width
        if None in all_counts:
            raise JobError(
                f"Job {job_id} failed: {getattr(result, 'status', 'results are missing')}"
            )


@contextlib.contextmanager
def _collecting(errors: list[BaseException]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        errors.append(error)
