"""Experiment data that grow during a run, and remember why one ended early.

Stored data name this class by its module, so it must stay importable from here.
"""

from collections.abc import Iterable
from typing import Self

from qiskit.providers import JobStatus
from qiskit_experiments.framework import ExperimentData

from qiskit_sgqsl._core.storage.encoding import Json

_INTERRUPTION_KEY = "sgqsl_interruption"


class AdaptiveExperimentData(ExperimentData):
    """The stock class reports no cause for a cancellation, and stores none for a failure."""

    def _append_entries(self, entries: Iterable[Json]) -> None:
        """Add data entries. ``add_data`` would log a warning, as the analysis is waiting."""
        with self._result_data.lock:
            for entry in entries:
                self._result_data.append(entry)

    def _record_interruption(self, status: JobStatus, message: str) -> None:
        """Note why the run ended early."""
        self.metadata[_INTERRUPTION_KEY] = {"status": status.name, "message": message}

    @classmethod
    def __json_decode__(cls, value: Json) -> Self:
        data: Self = super().__json_decode__(value)
        # An empty table of results is decoded without its columns, and then refuses an analysis.
        if not data._analysis_results.columns:
            data._analysis_results.clear()
        return data

    def job_status(self) -> JobStatus:
        """Return the status of the run, also after the data were stored and loaded."""
        interruption = self.metadata.get(_INTERRUPTION_KEY)
        return JobStatus[interruption["status"]] if interruption else super().job_status()

    def job_errors(self) -> str:
        """Return why the run failed, timed out or was cancelled."""
        errors: str = super().job_errors()
        message = self.metadata.get(_INTERRUPTION_KEY, {}).get("message", "")
        return errors if message in errors else f"\n{message}{errors}"
