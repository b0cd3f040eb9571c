"""Advance a run by one step: submit every runner's circuits, and give each its counts."""

import contextlib
import re
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from http import HTTPStatus

from qiskit.providers import JobError
from qiskit_experiments.framework import BaseExperiment

from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.backends import job_service
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.backends.job_results import number_of_results, read_counts
from qiskit_sgqsl._qiskit.backends.job_service import Job, JobService
from qiskit_sgqsl._qiskit.backends.outages import Retrier, http_status, is_outage
from qiskit_sgqsl._qiskit.circuits.sweep import Program
from qiskit_sgqsl._qiskit.execution.checkpointing import JobRecord
from qiskit_sgqsl._qiskit.execution.job_packing import PlannedJob, assemble, plan_jobs, takes_sweeps
from qiskit_sgqsl._qiskit.execution.runners import CircuitCounts, Emit, Runner
from qiskit_sgqsl._qiskit.execution.tree import Address, Leaf, Slot
from qiskit_sgqsl._qiskit.log import logger

# One job as each of the runners in it knows it.
_Records = Mapping[Address, JobRecord]
_TOO_LARGE = r"too (large|big)|(size|payload).* exceed|exceed.* (size|memory limit)"


class _NoResultError(JobError):
    """The service says that a job, or a circuit of it, will never have a result."""


class _ResultGoneError(_NoResultError):
    """A job has finished, but its result is gone, as a private one is after one dropped reply."""


@dataclass(frozen=True)
class _Step:
    """The circuits of each runner in a step, and what has come back for them."""

    circuits: Mapping[Address, Sequence[Program]]
    received: Mapping[Address, list[CircuitCounts]]


class Stepper:
    """Steps the runners of a tree of experiments together.

    Args:
        root: The tree.
        runners: The leaves that take part.
        device: Where they run.
        has_timeout: Whether the run has one, so that an outage can be waited out until then.
        stream: Sets this run's simulator seeds apart from those of its siblings.

    Attributes:
        jobs: The backend's jobs so far.
    """

    def __init__(
        self,
        root: BaseExperiment,
        runners: Sequence[tuple[Leaf, Runner]],
        device: Device,
        has_timeout: bool,
        stream: Address = (),
    ) -> None:
        self.runners = runners
        self.jobs: list[Job] = []
        self._by_address = {leaf.address: runner for leaf, runner in runners}
        self._root = root
        self._device = device
        self._stream = stream
        self._stop = threading.Event()
        self._service = JobService(device, Retrier(self._stop, has_timeout))
        # By tag. A submission whose reply was lost has no job.
        self._in_flight: dict[str, Job | None] = {}
        self._emitters: dict[Address, Emit] = {}
        self._most_circuits: int | None = None

    @property
    def done(self) -> bool:
        """Whether every runner has finished."""
        return all(runner.done for _, runner in self.runners)

    @property
    def stopped(self) -> bool:
        """Whether ``stop`` was called."""
        return self._stop.is_set()

    @property
    def in_flight(self) -> list[str]:
        """The jobs that may still run: by id, or by tag where a submission got no answer."""
        jobs = list(self._in_flight.items())
        return [f"tagged {tag}" if job is None else job.job_id() for tag, job in jobs]

    def start(self, store: Callable[[Leaf, list[Json]], None]) -> None:
        """Name where the data go, and pass on those from checkpoints."""
        self._emitters = {leaf.address: partial(store, leaf) for leaf, _ in self.runners}
        saved: Json = {}
        for address, runner in self._by_address.items():
            runner.start(self._emitters[address])
            saved |= runner.checkpoint.counts_of_others if runner.checkpoint else {}
        for address, runner in self._by_address.items():
            if runner.checkpoint and runner.checkpoint.token in saved:
                counts = map(CircuitCounts.decode, saved[runner.checkpoint.token])
                runner.record_counts(list(counts), self._emitters[address], {})

    def stop(self) -> None:
        """Submit nothing more, and cancel the jobs in flight. Any thread may call this."""
        self._stop.set()
        for tag, job in list(self._in_flight.items()):
            if job is None:
                self._service.cancel_tagged(tag)
            else:
                job_service.cancel(job)

    def step(self) -> None:
        """Run one step. Whatever fails, all counts that were paid for are recorded first."""
        circuits, demands = {}, []
        for leaf, runner in self.runners:
            if not runner.done:
                circuits[leaf.address], shots = runner.next_circuits()
                demands.append((leaf, len(circuits[leaf.address]), shots))
        step = _Step(circuits, {a: [CircuitCounts() for _ in own] for a, own in circuits.items()})
        planned = plan_jobs(self._root, self._device, demands, self._most_circuits)
        for address, row in (each for job in planned for slot in job.slots for each in slot):
            step.received[address][row].awaited += 1
        errors: list[BaseException] = []
        self._resume_jobs(step, errors)
        # The key follows from the runners' progress alone, so a resumed run draws the same shots.
        key = [len(self._stream), *self._stream, *(runner.steps for _, runner in self.runners)]
        submitted = self._run_missing(step, planned, key, errors)
        while errors and all(map(_is_too_large, errors)) and not self.stopped:
            if (largest := max(len(job.slots) for job in planned)) == 1:
                break
            logger.warning("The job was too large (%s), so it is split in two.", errors[0])
            errors.clear()
            self._most_circuits = -(-largest // 2)
            planned = plan_jobs(self._root, self._device, demands, self._most_circuits)
            submitted |= self._run_missing(step, planned, [*key, largest], errors)
        are_gone = all(isinstance(each, _ResultGoneError) for each in errors)
        if errors and are_gone and not self.stopped:
            for error in errors:
                logger.warning("%s It is submitted again.", getattr(error, "message", error))
            errors.clear()
            self._run_missing(step, planned, key, errors)
        if errors and self._is_refusal(step, errors[0], submitted):
            dropped = [self._by_address[address].drop_second_reading() for address in circuits]
            if any(dropped):
                logger.warning(
                    "The backend refused the first job (%s). It may not read a qubit twice, so the "
                    "run goes on without that, and assumes a perfect reset.",
                    errors[0],
                )
                return
        self._record(step, errors)
        if errors:
            raise errors[0]

    def _run_missing(
        self,
        step: _Step,
        planned: Sequence[PlannedJob],
        key: list[int],
        errors: list[BaseException],
    ) -> bool:
        """Submit and collect the circuits that have no counts, and return whether any was sent."""
        missing = {
            (a, row): n.awaited for a, own in step.received.items() for row, n in enumerate(own)
        }
        submitted = []
        for number, job in enumerate(planned):
            if (slots := _take(job.slots, missing)) and not errors and not self.stopped:
                with _collecting(errors):
                    submitted.append(self._submit(step, slots, job.shots, [*key, number], errors))
        if self.stopped:
            # A stop that came during a submission has missed that job.
            self.stop()
        for tag, records in submitted:
            with _collecting(errors):
                self._collect(step, tag, records)
        return bool(submitted)

    def _is_refusal(self, step: _Step, error: BaseException, was_submitted: bool) -> bool:
        """Return whether a step gave nothing, in a way that its measurements may have caused."""
        has_counts = any(each.job_ids for own in step.received.values() for each in own)
        if has_counts or self._in_flight or self.stopped or not isinstance(error, Exception):
            return False
        names_them = re.search("measur|mid.circuit", str(error), re.IGNORECASE) is not None
        # An error of the client's own means that nothing was sent.
        is_local = not (was_submitted or is_outage(error) or http_status(error))
        return names_them or (is_local and not isinstance(error, OSError))

    def _resume_jobs(self, step: _Step, errors: list[BaseException]) -> None:
        """Collect the jobs that the checkpoints name. What they lack is submitted again."""
        by_tag: dict[str, dict[Address, JobRecord]] = {}
        for address in step.circuits:
            if checkpoint := self._by_address[address].checkpoint:
                for record in checkpoint.jobs:
                    by_tag.setdefault(record.tag, {})[address] = record
        fetched = []
        for tag, records in by_tag.items():
            job_id = next((record.id for record in records.values() if record.id), None)
            name = job_id or f"tagged {tag}"
            self._in_flight[tag] = None
            try:
                job = self._service.fetch(job_id, tag)
            except Exception as error:
                raise JobError(
                    f"Job {name} could not be fetched, and is not submitted again as it may be "
                    f"paid for: {type(error).__name__}: {error}"
                ) from error
            if job is None:
                del self._in_flight[tag]
                logger.warning("Job %s cannot be fetched, so it is submitted again.", name)
            else:
                logger.info("Fetched job %s, which the checkpoint names.", job.job_id())
                self._track(tag, job)
                fetched.append(tag)
        for tag in fetched:
            with _collecting(errors):
                try:
                    self._collect(step, tag, by_tag[tag])
                except _NoResultError as error:
                    if self.stopped:
                        raise
                    logger.warning("%s It is submitted again.", error.message)

    def _submit(
        self,
        step: _Step,
        slots: Sequence[Slot],
        shots: int,
        key: Sequence[int],
        errors: list[BaseException],
    ) -> tuple[str, _Records]:
        batch, placements = assemble(self._root, slots, step.circuits, takes_sweeps(self._device))
        tag = f"sgqsl-{uuid.uuid4().hex}"
        records = {a: JobRecord(tag, None, len(batch), own) for a, own in placements.items()}
        for address, record in records.items():
            self._by_address[address].note_job(record)
        try:
            job = self._service.submit(batch, shots, key, tag)
        except BaseException as error:
            if self._device.tags_jobs and is_outage(error):
                self._in_flight[tag] = None
            raise
        self._track(tag, job)
        if any(self._by_address[address].checkpoint for address in records):
            job_service.keep_fetchable(job)
        # The job is paid for now, so it is collected even if its id cannot be saved.
        with _collecting(errors):
            for address, record in records.items():
                self._by_address[address].note_job(replace(record, id=job.job_id()))
        self._service.cancel_tagged(tag, keep=job.job_id())
        return tag, records

    def _track(self, tag: str, job: Job) -> None:
        self._in_flight[tag] = job
        self.jobs.append(job)

    def _collect(self, step: _Step, tag: str, records: _Records) -> None:
        job = self._in_flight[tag]
        assert job is not None
        job_id = job.job_id()
        try:
            result = self._service.result(job)
        except Exception as error:
            message = f"Job {job_id} gave no result: {type(error).__name__}: {error}"
            is_gone = isinstance(error, job_service.ResultGoneError)
            if not (is_gone or job_service.has_failed(job)):
                raise JobError(message) from error
            del self._in_flight[tag]
            raise (_ResultGoneError if is_gone else _NoResultError)(message) from error
        del self._in_flight[tag]
        # With an entry missing there is no telling which circuits the others belong to.
        is_whole = all(number_of_results(result) == each.size for each in records.values())
        has_gaps = not is_whole
        for address, record in records.items() if is_whole else ():
            for place in record.placements:
                program = step.circuits[address][place.row]
                counts = read_counts(result, place, getattr(program, "template", program))
                if counts is None:
                    has_gaps = True
                else:
                    step.received[address][place.row].add(job_id, counts)
        if has_gaps:
            status = getattr(result, "status", None) or "results are missing"
            raise _NoResultError(f"Job {job_id} failed: {status}.")
        logger.info("Job %s is done.", job_id)

    def _record(self, step: _Step, errors: list[BaseException]) -> None:
        """Give each runner its counts. The first to save keeps all, in case of a kill."""
        tokens = {
            address: checkpoint.token
            for address, received in step.received.items()
            if (checkpoint := self._by_address[address].checkpoint) and checkpoint.token
            if not any(each.awaited for each in received)
        }
        first = next(iter(tokens), None)
        others = {
            token: [each.encode() for each in step.received[address]]
            for address, token in tokens.items()
            if address != first
        }
        for address, received in step.received.items():
            with _collecting(errors):
                self._by_address[address].record_counts(
                    received, self._emitters[address], others if address == first else {}
                )


def _is_too_large(error: BaseException) -> bool:
    """Return whether a job was surely not run, for its size."""
    if http_status(error) == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
        return True
    # Any other error of a job that was accepted leaves it in flight, and maybe paid for.
    has_ended = isinstance(error, _NoResultError) or not (
        type(error) is JobError or is_outage(error)
    )
    return has_ended and re.search(_TOO_LARGE, str(error), re.IGNORECASE) is not None


def _take(slots: Sequence[Slot], missing: dict[tuple[Address, int], int]) -> list[Slot]:
    """Return the slots with only the circuits that are still missing, and count those off."""
    taken = []
    for slot in slots:
        if needed := [each for each in slot if missing[each]]:
            missing.update((each, missing[each] - 1) for each in needed)
            taken.append(needed)
    return taken


@contextlib.contextmanager
def _collecting(errors: list[BaseException]) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        errors.append(error)
