"""The rows of the table of results."""

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_experiments.framework import AnalysisResultData

from qiskit_sgqsl._core.estimate import Estimate
from qiskit_sgqsl._core.numerics.linalg import factor_fidelity, square_root_factor
from qiskit_sgqsl._core.paper.sequential import SequentialStrategy
from qiskit_sgqsl._qiskit.results.entries import StoredRun


def result_rows(
    run: StoredRun, estimate: Estimate, target: Statevector | DensityMatrix | None, estimator: str
) -> list[AnalysisResultData]:
    """Return the rows, of which the first is the state."""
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
    is_complete = run.stop_reason is not None
    results = [
        AnalysisResultData(
            name,
            value,
            chisq=estimate.chisq,
            quality=estimate.quality,
            extra={"reason": estimate.reason, "complete": is_complete},
        )
        for name, value in values.items()
        if value is not None
    ]
    if target is not None:
        factors = map(square_root_factor, (np.asarray(target), state))
        results[1].extra["matrix_fidelity"] = float(factor_fidelity(*factors))
    readout = run.plan.readout
    results[0].extra |= {
        "method": run.plan.method,
        "estimator": estimator,
        "readout_mitigation": "matrix" if readout.known is not None else readout.is_mitigated,
        "copies": estimate.copies,
        "iterations": _iterations(run),
        "stop_reason": run.stop_reason,
        "eigvals": np.array([value.nominal_value for value in estimate.eigenvalues]),
    }
    return results


def _iterations(run: StoredRun) -> int:
    """Return the iterations that ran, counted for each eigenvector if that is how they are set."""
    if run.plan.method == "sequential":
        return min(len(run.history) - 1, SequentialStrategy(run.plan).steps)
    return len(run.history)
