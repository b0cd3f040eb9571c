"""The job that stands for a whole adaptive run, and carries it out on a thread of its own.

``ExperimentData`` takes a run for finished whenever none of its jobs is running, so the real jobs
cannot be added one by one. They are in ``backend_jobs``, and their ids in the data entries.
"""

import contextlib
import logging
import sys
import threading
import traceback
import uuid

from qiskit.primitives import PrimitiveResult
from qiskit.providers import JobStatus

from qiskit_sgqsl._core.progress import silenced
from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.backends.job_service import Job
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.execution.progress import progress_bar
from qiskit_sgqsl._qiskit.execution.runners import AdaptiveRunner, close_checkpoints
from qiskit_sgqsl._qiskit.execution.stepper import Stepper
from qiskit_sgqsl._qiskit.execution.tree import Address, Leaf
from qiskit_sgqsl._qiskit.experiment_data import INTERRUPTION_KEY, AdaptiveExperimentData
from qiskit_sgqsl._qiskit.log import logger
from qiskit_sgqsl._qiskit.results.entries import NO_COUNTS

# How long a cancellation waits for the counts of a job that was already running.
_GRACE_SECONDS = 1.0
_TIMED_OUT = "The run timed out."
_running: set["RunJob"] = set()


class RunJob:
    """Runs a stepper to its end, and adds each iteration's counts to the data as they arrive."""

    def __init__(
        self, stepper: Stepper, data: AdaptiveExperimentData, timeout: float | None
    ) -> None:
        self._stepper = stepper
        self._data = data
        self._id = f"sgqsl-{uuid.uuid4()}"
        self._status = JobStatus.RUNNING
        self._message: str | None = None
        self._cancellation: str | None = None
        self._lock = threading.RLock()
        self._finished = threading.Event()
        self._with_data: set[Address] = set()
        adaptive = [runner for _, runner in stepper.runners if isinstance(runner, AdaptiveRunner)]
        self._bar = progress_bar(adaptive)
        self._is_silent = all(runner.progress is False for runner in adaptive)
        self._thread = threading.Thread(target=self._run, name=self._id, daemon=True)
        # The framework's own timeout waits in a pool that other experiments can fill.
        self._timer = threading.Timer(timeout or 0, self._cancel, [_TIMED_OUT])
        self._timer.daemon = True
        self._timeout = timeout

    def start(self) -> None:
        """Start the run, and return at once."""
        _running.add(self)
        if self._timeout == 0:
            self._cancellation = _TIMED_OUT
            self._stepper.stop()
        self._thread.start()
        if self._timeout:
            self._timer.start()

    @property
    def backend_jobs(self) -> list[Job]:
        """The jobs that the backend has been given so far."""
        return list(self._stepper.jobs)

    def job_id(self) -> str:
        """Return the id of the run as a whole."""
        return self._id

    def status(self) -> JobStatus:
        """Return the status of the run as a whole."""
        return self._status

    def error_message(self) -> str | None:
        """Return why the run ended early, if it did."""
        return self._message

    def result(self) -> PrimitiveResult:
        """Wait for the end. The result is empty, as the counts are in the data already."""
        self._finished.wait()
        return PrimitiveResult([])

    def cancel(self) -> None:
        """Submit nothing more, and cancel the jobs in flight, also those of a run that gave up."""
        self._cancel("The run was cancelled.")

    def _cancel(self, message: str) -> None:
        self._cancellation = self._cancellation or message
        try:
            self._stepper.stop()
            if self._thread.is_alive() and threading.current_thread() is not self._thread:
                self._finished.wait(_GRACE_SECONDS)
        finally:
            self._finish(JobStatus.CANCELLED, self._cancellation)

    def _run(self) -> None:
        stepper = self._stepper
        try:
            with silenced(self._is_silent):
                stepper.start(self._store)
                while not stepper.done and not stepper.stopped:
                    stepper.step()
        except BaseException as error:
            cause = traceback.format_exception_only(error)[-1].strip()
            status, message = JobStatus.ERROR, f"The run failed: {cause}"
            if jobs := ", ".join(stepper.in_flight):
                message += (
                    f" These jobs may still run: {jobs}. Running again with a checkpoint fetches "
                    "them, and cancel_jobs() cancels them."
                )
            message += f"\n{''.join(traceback.format_exception(error))}"
        else:
            status, message = JobStatus.DONE, ""
        if self._cancellation and not stepper.done:
            status, message = JobStatus.CANCELLED, self._cancellation
        self._finish(status, message)

    def _store(self, leaf: Leaf, entries: list[Json]) -> None:
        with self._lock:
            # Counts that arrive after the end would not be in the analysis. They are still saved
            # to the checkpoint.
            if entries and not self._finished.is_set():
                private_api.append_entries(self._data, [leaf.wrap(entry) for entry in entries])
                self._with_data.add(leaf.address)
                if "sgqsl_version" in entries[0]["metadata"]:
                    self._bar.update(sum(entry["shots"] for entry in entries))

    def _finish(self, status: JobStatus, message: str) -> None:
        with self._lock:
            if self._finished.is_set():
                return
            try:
                # Each of these is done even if another fails.
                with contextlib.ExitStack() as steps:
                    steps.callback(self._bar.close)
                    steps.callback(close_checkpoints, self._stepper.runners)
                    steps.callback(self._timer.cancel)
                    self._conclude(status, message)
            except Exception as error:
                status = JobStatus.ERROR
                self._message = f"{message} Ending the run failed: {error!r}"
            finally:
                self._status = status
                _running.discard(self)
                self._finished.set()

    def _conclude(self, status: JobStatus, message: str) -> None:
        # CompositeAnalysis hands data out by position, so a leaf with none gets its neighbour's.
        for leaf, _ in self._stepper.runners if self._with_data else ():
            if leaf.address not in self._with_data:
                private_api.append_entries(self._data, [leaf.wrap(NO_COUNTS)])
        if status != JobStatus.DONE:
            self._message = message
            self._data.metadata[INTERRUPTION_KEY] = {"status": status.name, "message": message}
            level = logging.ERROR if status == JobStatus.ERROR else logging.WARNING
            summary = message.partition("\nTraceback")[0]
            logger.log(level, "%s Any counts so far are kept; see errors().", summary)
            if not self._with_data:
                # Every component's analysis would only fail again, for lack of counts.
                self._data.cancel_analysis()


def _settle_runs() -> None:
    """Finish the runs of a script that ends without blocking. A crash or a shell cancels them."""
    was_aborted = hasattr(sys, "last_value") or hasattr(sys, "ps1") or "ipykernel" in sys.modules
    for run_job in list(_running):
        if was_aborted:
            run_job.cancel()
        run_job.result()


private_api.before_thread_pools_shut_down(_settle_runs)
