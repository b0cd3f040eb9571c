"""What is fitted to the records of one state. Each part is worked out once, when first needed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qiskit_sgqsl._core.results.readout_problems import unmitigated_readout, unusable_readout
from qiskit_sgqsl._core.run.records import Records

# Each test raises a false alarm at most about this often. For a Gaussian that is this many σ.
SIGNIFICANCE = 0.002
SIGNIFICANT_SIGMAS = float(-ndtri(SIGNIFICANCE))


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
            return unusable_readout(readout, self.assignments)
        return unmitigated_readout(readout, self.typical_error) if readout.reported_error else None
