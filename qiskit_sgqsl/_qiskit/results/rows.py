"""The rows of the table of results."""

from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import ufloat

from qiskit_sgqsl._core.models.whole.paper.sequential import SequentialStrategy
from qiskit_sgqsl._core.results.branches import Branch
from qiskit_sgqsl._core.results.estimate import Estimate, Row
from qiskit_sgqsl._qiskit.results.entries import StoredRun


def result_rows(run: StoredRun, branch: Branch, estimate: Estimate) -> list[AnalysisResultData]:
    """Return the rows for one state. One of them also describes the run."""
    rows = estimate._rows()
    calibration = branch.reconstruction.records.calibration
    if calibration.reset_errors:
        rows.append(Row("reset_error", list(calibration.reset_errors)))
    shared: dict[str, Any] = {
        "error_scale": estimate.error_scale,
        "assumption": None,
        "reason": None,
        "complete": run.stop_reason is not None,
        "measured_qubits": tuple(run.qubits),
    }
    if run.plan.conditions:
        chance = branch.probability
        shared |= {} if branch.outcome is None else {"conditional_circuit_outcome": branch.outcome}
        shared |= {"conditional_probability": chance, "kept_shots": round(branch.shots)}
        # A binomial bar, and at least that of one shot.
        error = np.sqrt(branch.shots * (1 - chance) + 1) * chance / branch.shots
        rows.append(Row("conditional_probability", ufloat(chance, error)))
    readout = run.plan.readout
    described = next((row for row in rows if row.name in ("state", "eigenvalues")), rows[0])
    description: dict[str, Any] = {
        "method": "pauli" if run.is_stock else run.plan.method,
        "estimator": estimate._estimator,
        "readout_mitigation": "matrix" if readout.known is not None else readout.is_mitigated,
        "copies": round(sum(iteration.copies for iteration in run.history)),
        "iterations": _iterations(run),
        "stop_reason": run.stop_reason,
    }
    if described.part is None:
        description["eigvals"] = np.array([value.nominal_value for value in estimate.eigenvalues])

    def result(row: Row) -> AnalysisResultData:
        extra = shared | (row.columns or {}) | (description if row is described else {})
        judged = row.part or estimate
        extra["reason"] = judged.reason
        assumptions = judged._source.records.calibration.assumption, extra.get("assumption")
        extra["assumption"] = " ".join(filter(None, assumptions)) or None
        if row.qubits is not None:
            extra["measured_qubits"] = tuple(run.qubits[each] for each in row.qubits)
        value = DensityMatrix(row.value) if row.name.endswith("state") else row.value
        return AnalysisResultData(
            row.name, value, chisq=judged.chisq, quality=judged.quality, extra=extra
        )

    return list(map(result, rows))


def _iterations(run: StoredRun) -> int:
    """Return the iterations that ran, counted for each eigenvector if that is how they are set."""
    if run.plan.method == "sequential":
        return min(len(run.history) - 1, SequentialStrategy(run.plan).steps)
    return len(run.history)
