"""Readout errors that spoil a result although the counts fit: a dead qubit, or no mitigation."""

from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.run.readout import Readout

# Undoing a readout multiplies the errors by 1/contrast. Below this, nine shots in ten are wasted.
_LEAST_CONTRAST = 0.3


def unusable_readout(readout: Readout, calibrated: Sequence[np.ndarray]) -> str | None:
    """Name the qubits whose readout is too close to a coin toss to be undone."""
    matrices = readout.part_matrices(calibrated)
    poor = [
        f"{f'qubit {name}' if len(matrix) == 2 else 'the system'} is misread in "
        f"{1 - np.trace(matrix) / len(matrix):.0%} of the shots"
        for name, matrix in zip(readout.qubits or range(len(matrices)), matrices, strict=False)
        if np.linalg.svd(matrix, compute_uv=False)[-1] < _LEAST_CONTRAST
    ]
    if not poor:
        return None
    return f"The readout is too poor to undo: {', and '.join(poor)}. Use other qubits."


def unmitigated_readout(readout: Readout, error_bar: float) -> str | None:
    """Say so if the misreads that the device reports are beyond twice the result's error bar."""
    if readout.reported_error <= 2 * error_bar:
        return None
    return (
        f"Readout error is not mitigated: by the backend's figures {readout.reported_error:.2%} of "
        f"the shots are misread, so fidelities can be off by about {readout.reported_error:.2g}, "
        f"against an error bar of {error_bar:.1g}. Set readout_mitigation to True, or to a known "
        "assignment matrix."
    )
