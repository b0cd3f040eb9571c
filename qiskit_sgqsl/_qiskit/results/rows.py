"""The rows of the table of results."""

from typing import Any, TypeAlias

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import ufloat

from qiskit_sgqsl._core.estimate import Estimate
from qiskit_sgqsl._core.estimators.branches import Branch
from qiskit_sgqsl._core.leading_estimate import LARGEST_MATRIX, LeadingEstimate
from qiskit_sgqsl._core.numerics.linalg import factor_fidelity, square_root_factor
from qiskit_sgqsl._core.paper.sequential import SequentialStrategy
from qiskit_sgqsl._qiskit.results.entries import StoredRun

Target: TypeAlias = Statevector | DensityMatrix | None


def result_rows(
    run: StoredRun, branch: Branch, estimate: Estimate, target: Target, estimator: str
) -> list[AnalysisResultData]:
    """Return the rows for one state. The state's row, or the eigenvalues', describes the run."""
    if isinstance(estimate, LeadingEstimate):
        values, columns = _leading_values(estimate, target)
    else:
        values, columns = _state_values(estimate, target)
    shared: dict[str, Any] = {
        "reason": estimate.reason,
        "complete": run.stop_reason is not None,
        "measured_qubits": tuple(run.qubits),
    }
    if branch.outcome is not None:
        chance = branch.probability
        shared |= {"conditional_circuit_outcome": branch.outcome, "conditional_probability": chance}
        # A binomial bar, and at least that of one shot.
        error = np.sqrt(branch.shots * (1 - chance) + 1) * chance / branch.shots
        values["conditional_probability"] = ufloat(chance, error)
    readout = run.plan.readout
    columns.setdefault("state" if "state" in values else "eigenvalues", {}).update(
        method="pauli" if run.is_stock else run.plan.method,
        estimator=estimator,
        readout_mitigation="matrix" if readout.known is not None else readout.is_mitigated,
        copies=round(sum(iteration.copies for iteration in run.history)),
        iterations=_iterations(run),
        stop_reason=run.stop_reason,
        eigvals=np.array([value.nominal_value for value in estimate.eigenvalues]),
    )
    return [
        AnalysisResultData(
            name,
            value,
            chisq=estimate.chisq,
            quality=estimate.quality,
            extra=shared | columns.get(name, {}),
        )
        for name, value in values.items()
        if value is not None
    ]


def _state_values(estimate: Estimate, target: Target) -> tuple[dict[str, Any], dict[str, dict]]:
    """Return the value of each row, and the columns that only some rows have."""
    state = estimate.state
    values = {
        "state": DensityMatrix(state),
        "state_fidelity": None if target is None else estimate.fidelity(target),
        "expected_infidelity": estimate.expected_infidelity,
        "purity": estimate.purity,
        "eigenvalues": estimate.eigenvalues,
        "eigenvectors": estimate.eigenvectors,
        "rank": estimate.rank,
        "positive": bool(np.linalg.eigvalsh(state)[0] > -1e-12),
    }
    if target is None:
        return values, {}
    factors = map(square_root_factor, (np.asarray(target), state))
    return values, {"state_fidelity": {"matrix_fidelity": float(factor_fidelity(*factors))}}


def _leading_values(
    estimate: LeadingEstimate, target: Target
) -> tuple[dict[str, Any], dict[str, dict]]:
    """Return the same for a state of which only the leading eigenvectors are known."""
    values = {
        "state_fidelity": None if target is None else estimate.fidelity(target),
        "eigenvalues": estimate.eigenvalues,
        "eigenvectors": estimate.eigenvectors,
        "eigenvector_errors": estimate.eigenvector_errors,
        "residual_weight": estimate.residual_weight,
    }
    if len(estimate.eigenvectors) > LARGEST_MATRIX:
        return values, {}
    note = "The leading eigenvectors, with the residual weight spread evenly."
    return {"state": DensityMatrix(estimate.state), **values}, {"state": {"approximation": note}}


def _iterations(run: StoredRun) -> int:
    """Return the iterations that ran, counted for each eigenvector if that is how they are set."""
    if run.plan.method == "sequential":
        return min(len(run.history) - 1, SequentialStrategy(run.plan).steps)
    return len(run.history)
