"""Submit, find and wait for jobs, so that one that was paid for is neither lost nor run twice."""

import contextlib
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import JobError

from qiskit_sgqsl._qiskit.backends import outages
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.backends.samplers import option
from qiskit_sgqsl._qiskit.log import logger

# Providers share no base class for their jobs and results.
Job = Any
# Storage can lag behind a job's status. So unless a result could be read only once, an empty one is
# asked for this often, over 25 s, before it counts as gone.
_TRIES_FOR_STORED_RESULTS = 9


class ResultGoneError(JobError):
    """A job has finished, and the service has no result of it."""


class JobService:
    """The calls to a device's service, each of them retried through outages."""

    def __init__(self, device: Device, retrier: outages.Retrier) -> None:
        self._device = device
        self._retrier = retrier

    def submit(
        self, circuits: list[QuantumCircuit], shots: int, key: Sequence[int], tag: str
    ) -> Job:
        """Submit a job once. After a lost reply, look for its tag before sending it again."""
        device, was_sent = self._device, False

        def attempt() -> Job:
            nonlocal was_sent
            if was_sent and (found := self._tagged(tag)):
                return found[0]
            was_sent = True
            return device.submit(circuits, shots, key, tag)

        def is_final(error: Exception) -> bool:
            if device.tags_jobs:
                return not outages.is_outage(error)
            return not outages.was_turned_away(error)

        job = self._retrier.call(attempt, is_final)
        size = sum(len(each[1]) if isinstance(each, tuple) else 1 for each in circuits)
        logger.info("Submitted job %s: %d circuits, %d shots.", job.job_id(), size, shots)
        return job

    def cancel_tagged(self, tag: str, keep: str | None = None) -> None:
        """Cancel the jobs with a tag, if the service answers.

        IBM's client repeats a submission after a server error, though the first may have arrived.
        """
        with contextlib.suppress(Exception):
            for job in self._tagged(tag):
                if job.job_id() != keep:
                    logger.warning("Cancelling job %s, which no run waits for.", job.job_id())
                    cancel(job)

    def fetch(self, job_id: str | None, tag: str) -> Job | None:
        """Return a job of an earlier process, or ``None`` if it is surely not to be had."""
        backend = self._device.backend
        getters = (option(backend, path) for path in ("service.job", "retrieve_job", "restore_job"))
        by_id = next(filter(None, getters), None)

        def attempt() -> Job | None:
            if job_id is None:
                return next(iter(self._tagged(tag)), None)
            try:
                return by_id(job_id) if by_id else None
            except Exception as error:
                if outages.is_not_found(error):
                    return None
                raise

        return self._retrier.call(attempt, lambda error: outages.http_status(error) in (401, 403))

    def result(self, job: Job) -> Any:
        """Wait for a job's result. One that is lost on the way is asked for again.

        Raises:
            ResultGoneError: If the job has finished, and the service keeps giving no result.
        """

        def attempt() -> Any:
            try:
                result = job.result()
            except Exception as error:
                if not (outages.is_not_found(error) and _status(job) == "DONE"):
                    raise
                result = None
            if result is None:
                raise ResultGoneError("The service has no result of it.")
            return result

        is_private = self._device.option("environment.private") or getattr(job, "private", False)
        tries = None if is_private or not self._device.tags_jobs else _TRIES_FOR_STORED_RESULTS
        return self._retrier.call(
            attempt,
            lambda error: has_failed(job),
            tries,
            lambda: _status(job) not in (None, "DONE"),
        )

    def _tagged(self, tag: str) -> list[Job]:
        """Return the jobs with a tag, live ones first."""
        device = self._device
        if not device.tags_jobs or device.backend is None:
            return []
        jobs = device.backend.service.jobs(job_tags=[tag], descending=False)
        return sorted(jobs, key=has_failed) if len(jobs) > 1 else jobs


def has_failed(job: Job) -> bool:
    """Return whether the service says that a job will never have a result."""
    return _status(job) in ("ERROR", "CANCELLED")


def _status(job: Job) -> str | None:
    try:
        status = job.status()
    except Exception:
        return None
    return str(getattr(status, "name", status))


def keep_fetchable(job: Job) -> None:
    """Have a job remembered by its client, where another process cannot fetch it otherwise."""
    with contextlib.suppress(Exception):
        job.persist()


def cancel(job: Job) -> None:
    """Cancel a job. One that has just finished refuses, and its counts are then still collected."""
    with contextlib.suppress(Exception):
        job.cancel()
