"""The estimate that users get."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.estimators.evidence import Evidence
from qiskit_sgqsl._core.estimators.uncertainty import Quantity
from qiskit_sgqsl._core.numerics.linalg import dagger, from_spectrum, square_root_factor
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.paper.spectral import NORMALIZATIONS, spectral_estimate

Estimator = Literal["likelihood", "spectral"]
ESTIMATORS: tuple[str, ...] = get_args(Estimator)


class Estimate:
    """A learned state, with error bars and a verdict on the fit.

    It comes from :meth:`Learner.estimate` or :func:`fit_counts`; do not build one yourself. Each
    attribute is computed when first read, and later counts do not change it. Error bars are
    statistical: ±2σ covers the truth about 95% of the time where shot noise is the only error.

    ``purity``, ``fidelity``, ``expectation`` and ``evaluate`` estimate the value for the *true*
    state. They differ a little from the value for ``state``, which has to be positive.
    """

    def __init__(
        self,
        evidence: Evidence,
        estimator: str = "likelihood",
        normalization: str = "sum",
        caveat: str | None = None,
    ) -> None:
        self._caveat = caveat
        check_estimator(estimator, normalization)
        self._evidence = evidence
        self._estimator = estimator
        self._normalization = normalization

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
        return self._evidence.verdict.chisq

    @property
    def quality(self) -> Literal["good", "bad"]:
        """``"good"``, or ``"bad"`` if there is a ``reason`` not to trust the result."""
        return "bad" if self.reason else "good"

    @property
    def reason(self) -> str | None:
        """Why the quality is bad, or ``None``."""
        return " ".join(filter(None, [self._caveat, self._evidence.verdict.problem])) or None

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
