"""The job that stands for a whole adaptive run, and carries it out on a thread of its own.

``ExperimentData`` takes a run for finished whenever none of its jobs is running, so the real jobs
cannot be added one by one. Their ids are in the data entries.
"""

import sys
import threading
import traceback
import uuid

from qiskit.primitives import PrimitiveResult
from qiskit.providers import JobStatus

from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.execution.progress import progress_bar
from qiskit_sgqsl._qiskit.execution.runners import AdaptiveRunner
from qiskit_sgqsl._qiskit.execution.stepper import Stepper
from qiskit_sgqsl._qiskit.execution.tree import Address, Leaf
from qiskit_sgqsl._qiskit.experiment_data import INTERRUPTION_KEY, AdaptiveExperimentData

# How long a cancellation waits for the counts of a job that was already running.
_GRACE_SECONDS = 1.0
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
        self._thread = threading.Thread(target=self._run, name=self._id, daemon=True)
        # The framework's own timeout waits in a pool that other experiments can fill.
        self._timer = threading.Timer(
            timeout or 0, self._cancel, [f"The run timed out: its timeout was {timeout} s."]
        )
        self._timer.daemon = True
        self._has_timeout = timeout is not None

    def start(self) -> None:
        """Start the run, and return at once."""
        _running.add(self)
        self._thread.start()
        if self._has_timeout:
            self._timer.start()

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
        """Submit nothing more, and cancel the jobs in flight."""
        self._cancel("The run was cancelled.")

    def _cancel(self, message: str) -> None:
        self._cancellation = self._cancellation or message
        self._stepper.stop()
        if self._thread.is_alive() and threading.current_thread() is not self._thread:
            self._finished.wait(_GRACE_SECONDS)
        self._finish(JobStatus.CANCELLED, self._cancellation)

    def _run(self) -> None:
        stepper = self._stepper
        try:
            stepper.start(self._store)
            while not stepper.done and not stepper.stopped:
                stepper.step()
        except BaseException as error:
            status, message = JobStatus.ERROR, "".join(traceback.format_exception(error))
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
            # CompositeAnalysis hands data out by position, so a leaf with none would get its
            # neighbour's.
            for leaf, _ in self._stepper.runners if self._with_data else ():
                if leaf.address not in self._with_data:
                    private_api.append_entries(
                        self._data, [leaf.wrap({"shots": 0, "metadata": {}})]
                    )
            if status != JobStatus.DONE:
                self._message = message
                self._data.metadata[INTERRUPTION_KEY] = {"status": status.name, "message": message}
            self._status = status
            self._timer.cancel()
            self._bar.close()
            _running.discard(self)
            self._finished.set()


def _settle_runs() -> None:
    """Finish the runs of a script that ends without blocking. A crash or a shell cancels them."""
    was_aborted = hasattr(sys, "last_value") or hasattr(sys, "ps1") or "ipykernel" in sys.modules
    for run_job in list(_running):
        if was_aborted:
            run_job.cancel()
        run_job.result()


private_api.before_thread_pools_shut_down(_settle_runs)
