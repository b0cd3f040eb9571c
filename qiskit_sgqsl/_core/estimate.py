"""The estimate that users get."""

import html
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import summary, validation
from qiskit_sgqsl._core.estimators.evidence import BaseEvidence, Evidence
from qiskit_sgqsl._core.estimators.uncertainty import Quantity
from qiskit_sgqsl._core.numerics.linalg import dagger, from_spectrum, square_root_factor
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.paper.spectral import NORMALIZATIONS, spectral_estimate

Estimator = Literal["likelihood", "spectral"]
ESTIMATORS: tuple[str, ...] = get_args(Estimator)


class Estimate:
    """A learned state, with error bars and a verdict on the fit.

    It comes from :func:`fit_data`, :func:`fit_counts`, :func:`fit_projectors` or
    :meth:`Learner.estimate`; do not build one yourself. Print it for a summary. Each attribute is
    computed when first read, and later counts do not change it. Error bars are statistical: ±2σ
    covers the truth about 95% of the time where shot noise is the only error.

    ``purity``, ``fidelity``, ``expectation`` and ``evaluate`` estimate the value for the *true*
    state. They differ a little from the value for ``state``, which has to be positive.

    Past 6 qubits only the k leading eigenvectors are learned. Then ``eigenvalues`` has k entries,
    ``eigenvectors`` is d×k, ``eigenvector_errors`` has the expected 1 − overlap² of each, and
    ``residual_weight`` is the rest. ``fidelity`` takes pure states and ``expectation`` Pauli
    operators. Up to 10 qubits ``state`` is an approximation, with the rest spread evenly. Whatever
    needs the small eigenvalues raises a ``ValueError``.
    """

    def __init__(
        self,
        evidence: BaseEvidence,
        estimator: str = "likelihood",
        normalization: str = "sum",
        caveat: str | None = None,
        target: ArrayLike | None = None,
    ) -> None:
        self._target = target
        self._caveat = caveat
        self._source = evidence
        self._estimator = estimator
        self._normalization = normalization

    @property
    def _evidence(self) -> Evidence:
        assert isinstance(self._source, Evidence)
        return self._source

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        if self._estimator == "spectral":
            return spectral_estimate(self._evidence, self._normalization)
        return self._evidence.spectrum

    @property
    def state(self) -> np.ndarray:
        """The d×d density matrix."""
        return from_spectrum(*self._spectrum)

    @cached_property
    def eigenvalues(self) -> list[UFloat]:
        """All d eigenvalues of ``state``, largest first. Their errors cancel in their sum."""
        with single_threaded():
            return self._evidence.uncertainty.eigenvalues(self._spectrum[0])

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
        bounds = (1 / self._evidence.plan.dim, 1.0)
        return self._estimate(lambda stack: (np.abs(stack) ** 2).sum(axis=(1, 2)), bounds, True)

    @cached_property
    def expected_infidelity(self) -> float:
        """The infidelity to the unknown state that shot noise leaves on average, at this rank."""
        with single_threaded():
            return self._evidence.uncertainty.infidelity(self.state)

    def fidelity(self, target: ArrayLike) -> UFloat:
        """Return the squared Uhlmann fidelity to a state vector or a density matrix."""
        factor = square_root_factor(
            validation.state_array("target", target, self._evidence.plan.dim)
        )
        if factor.shape[1] == 1:
            return self._expectation(factor @ dagger(factor), (0.0, 1.0))

        def fidelities(stack: np.ndarray) -> np.ndarray:
            values = np.linalg.eigvalsh(dagger(factor) @ stack @ factor)
            # The square root would blow rounding error up to 1e-8.
            return np.sqrt(values * (values > 1e-15 * values[:, -1:])).sum(axis=1) ** 2

        return self._estimate(fidelities, (0.0, 1.0), False)

    def expectation(self, observable: ArrayLike | validation.HasMatrix) -> UFloat:
        """Return the expectation value of an observable.

        Args:
            observable: A Hermitian d×d array, or anything with ``to_matrix()``, such as a
                ``Pauli``, a ``SparsePauliOp`` or an ``Operator``.
        """
        matrix = validation.hermitian_matrix("observable", observable, self._evidence.plan.dim)
        values = np.linalg.eigvalsh(matrix)
        return self._expectation(matrix, (values[0], values[-1]))

    def evaluate(self, function: Callable[[np.ndarray], float]) -> UFloat:
        """Return any real function of the state, such as its concurrence or its entropy.

        Args:
            function: Takes a d×d array. It is called several hundred times, on valid states only.
        """

        def quantity(stack: np.ndarray) -> np.ndarray:
            name = "The result of function"
            return np.array([validation.real_number(name, function(each.copy())) for each in stack])

        return self._estimate(quantity, None, False)

    def _expectation(self, matrix: np.ndarray, bounds: tuple[float, float]) -> UFloat:
        return self._estimate(lambda stack: np.tensordot(stack, matrix.T).real, bounds, True)

    def _estimate(
        self, quantity: Quantity, bounds: tuple[float, float] | None, is_polynomial: bool
    ) -> UFloat:
        uncertainty = self._evidence.uncertainty
        with single_threaded():
            if is_polynomial and bounds:
                result = uncertainty.of_polynomial(quantity, bounds)
            else:
                result = uncertainty.of_function(quantity, bounds)
        if self._estimator == "likelihood":
            return result
        # The paper's estimate is reported as it is, with its bias inside the bar.
        value = float(quantity(self.state[None])[0])
        return ufloat(value, float(np.hypot(result.std_dev, value - result.nominal_value)))

    @property
    def chisq(self) -> float | None:
        """The reduced χ² of the likelihood fit, or ``None`` if it has no degree of freedom."""
        return self._source.verdict.chisq

    @property
    def quality(self) -> Literal["good", "bad"]:
        """``"good"``, or ``"bad"`` if there is a ``reason`` not to trust the result."""
        return "bad" if self.reason else "good"

    @property
    def reason(self) -> str | None:
        """Why the quality is bad, or ``None``."""
        return " ".join(filter(None, [self._caveat, self._source.verdict.problem])) or None

    @property
    def copies(self) -> int:
        """The number of shots behind this estimate, calibration included."""
        return round(sum(iteration.copies for iteration in self._source.history))

    def __repr__(self) -> str:
        return f"<Estimate of dimension {self._source.plan.dim} from {self.copies} copies>"

    def __str__(self) -> str:
        fidelity = None if self._target is None else summary.with_bar(self.fidelity(self._target))
        fields = self._summary_fields() | {"Quality": self.quality, "Reason": self.reason}
        title = f"State of dimension {self._source.plan.dim}, from {self.copies} copies"
        return summary.summary(title, {"Fidelity to target": fidelity} | fields)

    def _summary_fields(self) -> dict[str, str | None]:
        is_small = len(self.state) <= summary.LARGEST_SHOWN_MATRIX
        return {
            "Purity": summary.with_bar(self.purity),
            "Eigenvalues": summary.leading_values(self.eigenvalues),
            "Density matrix": summary.matrix_text(self.state) if is_small else None,
            "First eigenvector": None if is_small else summary.vector_text(self.eigenvectors[:, 0]),
        }

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def check_estimator(estimator: str, normalization: str, dim: int) -> None:
    """Refuse an estimator or a normalisation that does not exist, or that do not go together."""
    validation.one_of("estimator", estimator, ESTIMATORS)
    validation.one_of("normalization", normalization, NORMALIZATIONS)
    if normalization != "sum" and estimator != "spectral":
        raise ValueError(f"normalization={normalization!r} needs estimator='spectral'.")
    if estimator == "spectral" and dim > validation.MAX_TOMOGRAPHY_DIM:
        raise ValueError(
            f"estimator='spectral' is for up to {validation.MAX_TOMOGRAPHY_QUBITS} qubits: it "
            "reconstructs the whole spectrum."
        )
