"""Experiment data that remember why a run ended early.

Stored data name this class by its module, so it must stay importable from here.
"""

from typing import Self

from qiskit.providers import JobStatus
from qiskit_experiments.framework import ExperimentData

from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.compat import private_api

INTERRUPTION_KEY = "sgqsl_interruption"


class AdaptiveExperimentData(ExperimentData):
    """``ExperimentData`` that reports the cause of a cancellation, and stores that of a failure."""

    @classmethod
    def __json_decode__(cls, value: Json) -> Self:
        data: Self = super().__json_decode__(value)
        private_api.restore_result_columns(data)
        return data

    def job_status(self) -> JobStatus:
        """Return the status of the run, also after the data were stored and loaded."""
        interruption = self.metadata.get(INTERRUPTION_KEY)
        return JobStatus[interruption["status"]] if interruption else super().job_status()

    def job_errors(self) -> str:
        """Return why the run failed, timed out or was cancelled."""
        errors: str = super().job_errors()
        message = self.metadata.get(INTERRUPTION_KEY, {}).get("message", "")
        return errors if message in errors else f"\n{message}{errors}"
