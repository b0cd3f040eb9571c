"""Experiment data that remember why a run ended early.

Stored data name this class by its module, so it must stay importable from here.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, Self

from qiskit.providers import JobStatus
from qiskit_experiments.framework import ExperimentData

from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.log import logger

INTERRUPTION_KEY = "sgqsl_interruption"


class AdaptiveExperimentData(ExperimentData):
    """``ExperimentData`` that reports the cause of a cancellation, and stores that of a failure."""

    @classmethod
    def __json_decode__(cls, value: Json) -> Self:
        data: Self = super().__json_decode__(value)
        private_api.restore_result_columns(data)
        return data

    def add_analysis_callback(self, callback: Callable[..., object], **kwargs: Any) -> None:
        """Add an analysis. After a composite's, its components' bad results are logged together."""

        # A second callback for this could fill the framework's pool, and deadlock the first.
        @wraps(callback)
        def analyse_and_log(data: ExperimentData, **options: Any) -> None:
            callback(data, **options)
            if "component_metadata" in data.metadata:
                _log_bad_components(data)

        super().add_analysis_callback(analyse_and_log, **kwargs)

    def cancel_analysis(self, ids: str | list[str] | None = None) -> bool:
        """Cancel the analyses that have not begun. The framework trips if one is gone already."""
        try:
            return bool(super().cancel_analysis(ids))
        except KeyError:
            return True

    def jobs(self) -> list[Any]:
        """Return the job that stands for the whole run, and then the backend's own jobs."""
        jobs = list(super().jobs())
        return jobs + [each for job in jobs for each in getattr(job, "backend_jobs", ())]

    def cancel_jobs(self, ids: str | list[str] | None = None) -> bool:
        """Cancel the run, and the jobs that it left with the service if it gave up on them."""
        wanted = [ids] if isinstance(ids, str) else ids
        for run in super().jobs():
            own = [job.job_id() for job in getattr(run, "backend_jobs", ())]
            if hasattr(run, "backend_jobs") and (not wanted or {run.job_id(), *own} & set(wanted)):
                run.cancel()
        return bool(super().cancel_jobs(ids))

    def job_status(self) -> JobStatus:
        """Return the status of the run, also after the data were stored and loaded."""
        interruption = self.metadata.get(INTERRUPTION_KEY)
        return JobStatus[interruption["status"]] if interruption else super().job_status()

    def job_errors(self) -> str:
        """Return why the run failed, timed out or was cancelled."""
        errors: str = super().job_errors()
        message = self.metadata.get(INTERRUPTION_KEY, {}).get("message", "")
        return errors if message in errors else f"\n{message}{errors}"


def _log_bad_components(data: ExperimentData) -> None:
    """Log in one message which components of a composite have bad quality."""
    if bad := list(_bad_states(data)):
        qubits = ", ".join(components for components, _ in bad)
        logger.warning("The results for %s have bad quality. For %s: %s", qubits, *bad[0])


def _bad_states(data: ExperimentData) -> Iterator[tuple[str, str]]:
    table = data.analysis_results(dataframe=True, block=False)
    if "complete" in table:
        # An incomplete run has been reported already.
        rows = table[(table.quality == "bad") & table.complete.eq(True)]
        # A state has many rows, and a chip may lack any one of them.
        reasons: dict[tuple[str, str], str] = {}
        for row in rows.itertuples():
            qubits = "+".join(map(str, row.components))
            reasons.setdefault((qubits, str(getattr(row, "component", ""))), row.reason)
        yield from ((qubits, reason) for (qubits, _), reason in reasons.items())
    for child in data.child_data():
        yield from _bad_states(child)
