"""What is fitted to the records of one state. Each part is worked out once, when first needed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qiskit_sgqsl._core.run.readout import Readout
from qiskit_sgqsl._core.run.records import Records

# Each test raises a false alarm at most about this often. For a Gaussian that is this many σ.
SIGNIFICANCE = 0.002
SIGNIFICANT_SIGMAS = float(-ndtri(SIGNIFICANCE))
# Undoing a readout multiplies the errors by 1/contrast. Below this, nine shots in ten are wasted.
_LEAST_CONTRAST = 0.3


@dataclass(frozen=True)
class Verdict:
    """The reduced χ² (``None`` if the fit leaves no freedom), and what is wrong, if anything."""

    chisq: float | None
    problem: str | None


class Reconstruction(ABC):
    """The fit of one state, on which its estimate and the choice of its next bases rest."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.plan = records.plan

    @property
    @abstractmethod
    def verdict(self) -> Verdict:
        """Whether the model explains the counts."""

    @property
    @abstractmethod
    def assignments(self) -> Sequence[np.ndarray]:
        """The assignment matrix of each part of the readout that was calibrated."""

    @property
    @abstractmethod
    def stopping_infidelity(self) -> float:
        """The infidelity that is compared with ``target_infidelity``."""

    @property
    @abstractmethod
    def typical_error(self) -> float:
        """The error bar of the largest eigenvalue, against which misreads are judged."""

    @cached_property
    def readout_problem(self) -> str | None:
        """What is wrong with the readout, if anything."""
        readout = self.plan.readout
        if readout.is_mitigated:
            return _unusable_readout(readout, self.assignments)
        return _unmitigated_readout(readout, self.typical_error) if readout.reported_error else None


def _unusable_readout(readout: Readout, calibrated: Sequence[np.ndarray]) -> str | None:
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


def _unmitigated_readout(readout: Readout, error_bar: float) -> str | None:
    """Say so if the misreads that the device reports are beyond twice the result's error bar."""
    if readout.reported_error <= 2 * error_bar:
        return None
    return (
        f"Readout error is not mitigated: by the backend's figures {readout.reported_error:.2%} of "
        f"the shots are misread, so fidelities can be off by about {readout.reported_error:.2g}, "
        f"against an error bar of {error_bar:.1g}. Set readout_mitigation to True, or to a known "
        "assignment matrix."
    )
