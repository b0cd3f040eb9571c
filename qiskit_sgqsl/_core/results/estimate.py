"""The estimate that users get. Each kind of state has a subclass for what it learns."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.model_table import MOST_QUBITS, model_for
from qiskit_sgqsl._core.results import summary
from qiskit_sgqsl._core.results.reconstruction import Reconstruction

Estimator = Literal["likelihood", "spectral"]
Normalization = Literal["sum", "keep_largest"]
CHOICES = {"estimator": get_args(Estimator), "normalization": get_args(Normalization)}
_Source = TypeVar("_Source", bound=Reconstruction)


class Row(NamedTuple):
    """A row of the table of results, with the columns that are its own."""

    name: str
    value: Any
    columns: dict[str, Any] | None = None


class NotLearnedError(ValueError, AttributeError):
    """A kind of state lacks this quantity. As an ``AttributeError`` it lets ``hasattr`` tell."""


class Estimate(ABC, Generic[_Source]):
    """A learned state, with error bars and a verdict on the fit.

    It comes from :func:`fit_data`, :func:`fit_counts`, :func:`fit_projectors` or
    :meth:`Learner.estimate`; do not build one yourself. Print it for a summary. Each attribute is
    computed when first read, and later counts do not change it. ±2σ covers the truth in about 95%
    of runs.

    ``purity``, ``fidelity``, ``expectation`` and ``evaluate`` estimate the value for the *true*
    state. They differ a little from the value for ``state``, which has to be positive.

    Up to 6 qubits the whole state is learned, and past that its k leading eigenvectors. What is not
    learned at a size raises a ``ValueError`` that says so.
    """

    # Completes the sentence "… is not available:".
    _LEARNS: str

    def __init__(
        self,
        source: _Source,
        estimator: str = "likelihood",
        normalization: str = "sum",
        caveat: str | None = None,
        target: Any = None,
    ) -> None:
        self._source, self._dim = source, source.plan.dim
        check_estimator(estimator, normalization, self._dim)
        self._estimator, self._normalization, self._caveat = estimator, normalization, caveat
        self._target = target if target is None else self._checked(target)

    @property
    def state(self) -> np.ndarray:
        """The density matrix. From 7 to 10 qubits it has the residual weight spread evenly."""
        raise self._not_learned("The density matrix")

    @property
    def eigenvalues(self) -> list[UFloat]:
        """The eigenvalues that are learned, largest first. Errors cancel in the sum of all d."""
        raise self._not_learned("The spectrum")

    @property
    def eigenvectors(self) -> np.ndarray:
        """The matrix whose column ``j`` belongs to eigenvalue ``j``."""
        raise self._not_learned("The matrix of eigenvectors")

    @property
    def eigenvector_errors(self) -> np.ndarray:
        """Past 6 qubits, the expected 1 − overlap² of each eigenvector with the true one."""
        raise self._not_learned("The error of each eigenvector")

    @property
    def residual_weight(self) -> UFloat:
        """Past 6 qubits, the sum of the eigenvalues that are not learned."""
        raise self._not_learned("The residual weight")

    @property
    def rank(self) -> int:
        """The number of eigenvalues that are not zero, or past 6 qubits of those learned."""
        return len(self.eigenvalues)

    @property
    def purity(self) -> UFloat:
        """The trace of the squared state."""
        raise self._not_learned("The purity")

    @property
    def expected_infidelity(self) -> float:
        """The infidelity to the unknown state that noise leaves on average, at this rank."""
        raise self._not_learned("The infidelity of the whole state")

    @abstractmethod
    def fidelity(self, target: Any) -> UFloat:
        """Return the squared Uhlmann fidelity to a state, which past 6 qubits must be pure."""

    @abstractmethod
    def expectation(self, observable: Any) -> UFloat:
        """Return the expectation value of an observable.

        Args:
            observable: A ``Pauli`` or a ``SparsePauliOp``. Up to 6 qubits also a Hermitian d×d
                array, or anything with ``to_matrix()``.
        """

    def evaluate(self, function: Callable[[np.ndarray], float]) -> UFloat:
        """Return any real function of the state, such as its concurrence or its entropy.

        Args:
            function: Takes a d×d array. It is called several hundred times, on valid states only.
        """
        raise self._not_learned("A general function of the state")

    @property
    def chisq(self) -> float | None:
        """The reduced χ² of the fit, or ``None`` if it has no degree of freedom."""
        return self._source.verdict.chisq

    @property
    def error_scale(self) -> float:
        """By how much the scatter between bases has widened the mean bar; 1 if not at all."""
        return self._source.error_scale

    @property
    def quality(self) -> Literal["good", "bad"]:
        """``"good"``, or ``"bad"`` if there is a ``reason`` not to trust the result."""
        return "bad" if self.reason else "good"

    @property
    def reason(self) -> str | None:
        """Why the quality is bad, or ``None``."""
        problems = self._caveat, self._source.readout_problem, self._source.verdict.problem
        return " ".join(filter(None, problems)) or None

    @property
    def copies(self) -> int:
        """The number of shots behind this estimate, calibration included."""
        return round(sum(iteration.copies for iteration in self._source.records.history))

    @abstractmethod
    def _rows(self) -> list[Row]:
        """Return the rows of results."""

    @abstractmethod
    def _figure_data(self) -> dict[str, dict[str, Any]]:
        """Return what each figure shows, by the figure's name."""

    @abstractmethod
    def _summary_fields(self) -> dict[str, str | None]:
        """Return the lines of the printed summary."""

    def _checked(self, target: Any) -> Any:
        return self._source.plan.model.checked_target(target, self._dim)

    def _not_learned(self, what: str) -> NotLearnedError:
        return NotLearnedError(f"{what} is not available: {self._LEARNS}.")

    def __repr__(self) -> str:
        return f"<Estimate of dimension {self._dim} from {self.copies} copies>"

    def __str__(self) -> str:
        fidelity = None if self._target is None else summary.with_bar(self.fidelity(self._target))
        calibration = self._source.records.calibration
        fields = self._summary_fields() | {
            "Reset error": summary.leading_values(list(calibration.reset_errors or ())),
            "Assumes": calibration.assumption,
            "Bars widened": f"{self.error_scale:.2f} times" if self.error_scale > 1 else None,
            "Quality": self.quality,
            "Reason": self.reason,
        }
        title = f"State of dimension {self._dim}, from {self.copies} copies"
        return summary.summary(title, {"Fidelity to target": fidelity} | fields)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def estimate_of(source: Reconstruction, *options: Any, **keywords: Any) -> Estimate:
    """Return the estimate of a reconstruction, with these arguments of ``Estimate``."""
    return source.plan.model.estimate(source, *options, **keywords)


def check_estimator(estimator: str, normalization: str, dim: int) -> None:
    """Refuse an estimator or a normalisation that does not exist, or that do not go together."""
    for (name, choices), value in zip(CHOICES.items(), (estimator, normalization), strict=True):
        validation.one_of(name, value, choices)
    if normalization != "sum" and estimator != "spectral":
        raise ValueError(f"normalization={normalization!r} needs estimator='spectral'.")
    if estimator not in model_for(dim).estimators:
        raise ValueError(
            f"estimator={estimator!r} is for up to {MOST_QUBITS['whole']} qubits: it reconstructs "
            "the whole spectrum."
        )
