"""A runner carries out one experiment: it names its next circuits, and records their counts."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from qiskit import QuantumCircuit

from qiskit_sgqsl._core.estimate import Estimate
from qiskit_sgqsl._core.loop import Loop
from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.circuits.compiler import Compiler
from qiskit_sgqsl._qiskit.execution.checkpointing import RunCheckpoint
from qiskit_sgqsl._qiskit.results.entries import circuit_metadata, iteration_entries

Emit = Callable[[list[Json]], None]


@dataclass
class CircuitCounts:
    """What came back for one circuit, which may have run in several pieces.

    Attributes:
        counts: The counts, keyed by the circuit's classical bits.
        job_ids: The jobs that they came from.
        awaited: How many pieces have not come back.
    """

    counts: Counter[int] = field(default_factory=Counter)
    job_ids: list[str] = field(default_factory=list)
    awaited: int = 0

    def add(self, job_id: str, joint_counts: Counter[int], offset: int, width: int) -> None:
        """Add a piece, whose bits start at ``offset`` in the counts of a shared circuit."""
        for key, count in joint_counts.items():
            self.counts[key >> offset & (1 << width) - 1] += count
        if job_id not in self.job_ids:
            self.job_ids.append(job_id)
        self.awaited -= 1


class Runner(Protocol):
    """Something that runs circuits, step by step, until it is done."""

    @property
    def done(self) -> bool:
        """Whether it wants no more circuits."""

    @property
    def steps(self) -> int:
        """How many steps it has finished."""

    def outline(self) -> list[tuple[int, int]]:
        """Return the circuits and shots of each step, or upper bounds on them."""

    def start(self, emit: Emit) -> None:
        """Begin, and hand over the data that exist already."""

    def next_circuits(self) -> tuple[list[QuantumCircuit], int]:
        """Return the next step's circuits, and the shots for each."""

    def record_counts(self, received: Sequence[CircuitCounts], emit: Emit) -> None:
        """Take the counts of the last circuits, and pass them to ``emit`` as data entries."""


class FixedRunner:
    """An ordinary experiment, which runs once."""

    def __init__(self, circuits: list[QuantumCircuit], shots: int) -> None:
        self._circuits = circuits
        self._shots = shots
        self.done = not circuits
        self.steps = 0

    def outline(self) -> list[tuple[int, int]]:
        """Return its only step."""
        return [(len(self._circuits), self._shots)]

    def start(self, emit: Emit) -> None:
        """Do nothing: it has no earlier data."""

    def next_circuits(self) -> tuple[list[QuantumCircuit], int]:
        """Return all its circuits."""
        return self._circuits, self._shots

    def record_counts(self, received: Sequence[CircuitCounts], emit: Emit) -> None:
        """Hand over the counts with the experiment's own circuit metadata."""
        self.done, self.steps = not any(returned.awaited for returned in received), 1
        emit(
            [
                {
                    "counts": {
                        f"{k:0{circuit.num_clbits}b}": n for k, n in returned.counts.items()
                    },
                    "shots": returned.counts.total(),
                    "meas_level": 2,
                    "job_id": returned.job_ids[0],
                    "metadata": circuit.metadata,
                }
                for circuit, returned in zip(self._circuits, received, strict=True)
                if returned.job_ids
            ]
        )


class AdaptiveRunner:
    """A learner on a device, with its checkpoint and its callback.

    Args:
        plan: The plan.
        compiler: Builds its circuits.
        checkpoint: The file to save to and continue from.
        callback: Sees the estimate after each iteration, and returns true to stop.
        progress: Whether it wants a progress bar.
    """

    def __init__(
        self,
        plan: Plan,
        compiler: Compiler,
        checkpoint: RunCheckpoint | None,
        callback: Callable[[Estimate], Any] | None,
        progress: bool | None,
    ) -> None:
        self.progress = progress
        self.compiler = compiler
        self.checkpoint = checkpoint
        self._callback = callback
        self._last_entry: Json = {}
        self.done = False
        self.loop = Loop(plan, checkpoint.history if checkpoint else ())

    @property
    def steps(self) -> int:
        """How many iterations it has finished."""
        return len(self.loop.history)

    def outline(self) -> list[tuple[int, int]]:
        """Return the circuits and shots of each iteration, or upper bounds on them."""
        return self.loop.strategy.outline()

    def start(self, emit: Emit) -> None:
        """Hand over the iterations that the checkpoint holds."""
        for index, iteration in enumerate(self.loop.history):
            self._emit(index, iteration, emit)
        self._stop_if(self.loop.stop_reason)

    def next_circuits(self) -> tuple[list[QuantumCircuit], int]:
        """Return the circuits of the next iteration."""
        settings = self.loop.ask().settings
        circuits = self.compiler.compile(settings)
        for row, circuit in enumerate(circuits):
            circuit.metadata = circuit_metadata(self.steps, row)
        return circuits, settings[0].shots

    def record_counts(self, received: Sequence[CircuitCounts], emit: Emit) -> None:
        """Hand over the counts first, so that nothing that fails afterwards can lose them."""
        loop = self.loop
        counts = np.zeros((len(received), loop.plan.dim))
        for row, returned in zip(counts, received, strict=True):
            for key, count in returned.counts.items():
                row[key >> self.compiler.other_clbits] += count
        job_ids = [returned.job_ids for returned in received]
        self._emit(self.steps, Iteration(loop.ask(), counts, job_ids), emit)
        if any(returned.awaited for returned in received):
            return
        loop.tell(counts, job_ids)
        if self.checkpoint:
            self.checkpoint.save(loop.history[-1])
        self._stop_if(loop.stop_reason)
        if self._callback and self._callback(Estimate(loop.evidence)) and not self.done:
            self._stop_if("callback")

    def _emit(self, index: int, iteration: Iteration, emit: Emit) -> None:
        if entries := iteration_entries(self.loop.plan, index, iteration):
            self._last_entry = entries[-1]
            emit(entries)

    def _stop_if(self, reason: str | None) -> None:
        if reason:
            self.done = True
            self._last_entry["metadata"]["stop_reason"] = reason
