"""The estimate that users get."""

from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.estimators.evidence import Evidence
from qiskit_sgqsl._core.numerics.linalg import factor_fidelity, from_spectrum, square_root_factor
from qiskit_sgqsl._core.paper.spectral import NORMALIZATIONS, spectral_estimate

Estimator = Literal["likelihood", "spectral"]
ESTIMATORS: tuple[str, ...] = get_args(Estimator)
_ROUNDING_ERROR = 1e-12


class Estimate:
    """A learned state, with error bars and a verdict on the fit.

    It comes from :meth:`Learner.estimate` or :func:`fit_counts`; do not build one yourself. Each
    attribute is computed when first read, and later counts do not change it. Error bars are
    statistical: ±2σ covers the truth about 95% of the time, provided ``quality`` is ``"good"``.
    """

    def __init__(
        self, evidence: Evidence, estimator: str = "likelihood", normalization: str = "sum"
    ) -> None:
        check_estimator(estimator, normalization)
        self._evidence = evidence
        self._estimator = estimator
        self._normalization = normalization

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        if self._estimator == "spectral":
            return spectral_estimate(self._evidence, self._normalization)
        return self._evidence.fit.values, self._evidence.fit.vectors

    @property
    def state(self) -> np.ndarray:
        """The d×d density matrix."""
        return from_spectrum(*self._spectrum)

    @cached_property
    def eigenvalues(self) -> list[UFloat]:
        """All d eigenvalues, largest first."""
        evidence = self._evidence
        errors = evidence.uncertainty.eigenvalue_errors()
        return list(map(_with_error, self._spectrum[0], evidence.fit.values, errors))

    @property
    def eigenvectors(self) -> np.ndarray:
        """The d×d unitary whose column ``j`` belongs to eigenvalue ``j``."""
        return self._spectrum[1].copy()

    @property
    def rank(self) -> int:
        """The number of eigenvalues that are not zero."""
        return int(np.count_nonzero(self._spectrum[0]))

    @cached_property
    def purity(self) -> UFloat:
        """The trace of the squared state."""
        evidence = self._evidence
        value, fitted = (np.sum(values**2) for values in (self._spectrum[0], evidence.fit.values))
        return _with_error(value, fitted, evidence.uncertainty.purity_error())

    @cached_property
    def expected_infidelity(self) -> float:
        """The infidelity to the unknown state that shot noise leaves on average, at this rank."""
        return self._evidence.uncertainty.infidelity(self.state)

    def fidelity(self, target: ArrayLike) -> UFloat:
        """Return the squared Uhlmann fidelity to a state vector or a density matrix."""
        evidence = self._evidence
        target = validation.state_array("target", target, evidence.plan.dim)
        value, fitted = (
            float(factor_fidelity(square_root_factor(target), square_root_factor(state)))
            for state in (self.state, evidence.fit.state)
        )
        return _with_error(value, fitted, evidence.uncertainty.fidelity_error(target))

    @property
    def chisq(self) -> float | None:
        """The reduced χ² of the likelihood fit, or ``None`` if it has no degree of freedom."""
        return self._evidence.verdict.chisq

    @property
    def quality(self) -> Literal["good", "bad"]:
        """``"good"``, or ``"bad"`` if no single state explains the counts."""
        return "bad" if self.reason else "good"

    @property
    def reason(self) -> str | None:
        """Why the quality is bad, or ``None``."""
        return self._evidence.verdict.problem

    @property
    def copies(self) -> int:
        """The number of shots behind this estimate, calibration included."""
        return round(sum(iteration.copies for iteration in self._evidence.history))

    def __repr__(self) -> str:
        return f"<Estimate of dimension {self._evidence.plan.dim} from {self.copies} copies>"


def check_estimator(estimator: str, normalization: str) -> None:
    """Refuse an estimator or a normalisation that does not exist, or that do not go together."""
    validation.one_of("estimator", estimator, ESTIMATORS)
    validation.one_of("normalization", normalization, NORMALIZATIONS)
    if normalization != "sum" and estimator != "spectral":
        raise ValueError(f"normalization={normalization!r} needs estimator='spectral'.")


def _with_error(value: float, fitted: float, error: float) -> UFloat:
    """Attach the likelihood fit's error bar, widened by a spectral value's distance from it."""
    return ufloat(float(value), max(float(np.hypot(error, value - fitted)), _ROUNDING_ERROR))
