"""The estimate of a whole state."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.models.whole.paper.spectral import spectral_estimate
from qiskit_sgqsl._core.models.whole.reconstruction import TracedReconstruction, WholeReconstruction
from qiskit_sgqsl._core.models.whole.uncertainty import Quantity
from qiskit_sgqsl._core.numerics.linalg import (
    dagger,
    factor_fidelity,
    from_spectrum,
    square_root_factor,
)
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results import summary
from qiskit_sgqsl._core.results.estimate import Estimate, Row
from qiskit_sgqsl._core.target import Target

# Each point of the convergence figure costs a fit.
_MOST_POINTS = 10
_TWO_PURITIES = (
    "The eigenvalues are those of the fitted matrix, whose own purity is {:.4f}. The fidelity and "
    "the purity above are those of the true state, with the bias of that fit taken out."
)


class WholeEstimate(Estimate[WholeReconstruction]):
    """A density matrix, with error bars on any function of it."""

    _LEARNS = "at this size the whole state is learned"

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        if self._estimator == "spectral":
            return spectral_estimate(self._source, self._normalization)
        return self._source.spectrum

    @property
    def state(self) -> np.ndarray:
        return from_spectrum(*self._spectrum)

    @property
    def eigenvalues(self) -> list[UFloat]:
        return list(self._eigenvalues)

    @cached_property
    @single_threaded()
    def _eigenvalues(self) -> list[UFloat]:
        return self._source.uncertainty.eigenvalues(self._spectrum[0])

    @property
    def eigenvectors(self) -> np.ndarray:
        return self._spectrum[1].copy()

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self._spectrum[0]))

    @cached_property
    def purity(self) -> UFloat:
        def purities(stack: np.ndarray) -> np.ndarray:
            return (np.abs(stack) ** 2).sum(axis=(1, 2))

        return self._estimate(purities, (1 / self._dim, 1.0), not self._source.is_open)

    @cached_property
    def expected_infidelity(self) -> float:
        return self._source.expected_infidelity(self.state)

    def _fidelity(self, target: Target) -> UFloat:
        factor = target.factor
        if (vector := target.vector) is not None:
            return self._expectation(np.outer(vector, vector.conj()), (0.0, 1.0))

        def fidelities(stack: np.ndarray) -> np.ndarray:
            values = np.linalg.eigvalsh(dagger(factor) @ stack @ factor)
            # The square root would blow rounding error up to 1e-8.
            return np.sqrt(values * (values > 1e-15 * values[:, -1:])).sum(axis=1) ** 2

        return self._estimate(fidelities, (0.0, 1.0), False)

    def _fidelity_between(self, other: Estimate) -> UFloat:
        """Each estimate takes out the bias of its own matrix, and brings its own errors."""
        ours, theirs = (Target(self._dim, each.state) for each in (self, other))
        plain = float(factor_fidelity(ours.factor, theirs.factor))
        result = self._fidelity(theirs) + other._fidelity(ours) - plain
        # Near 1 all that is missed lowers the fidelity, and eigenvalues too small to resolve keep
        # part of that bias in.
        hidden = (sum(value.s for value in each.eigenvalues[each.rank :]) for each in (self, other))
        missed = self.expected_infidelity + other.expected_infidelity + sum(hidden)
        return result + ufloat(0, plain**2 * missed + 1e-12)

    def expectation(self, observable: Any) -> UFloat:
        matrix = validation.hermitian_matrix("observable", observable, self._dim)
        values = np.linalg.eigvalsh(matrix)
        return self._expectation(matrix, (values[0], values[-1]))

    def evaluate(self, function: Callable[[np.ndarray], float]) -> UFloat:
        as_argument = _argument_type(function, self.state)

        def quantity(stack: np.ndarray) -> np.ndarray:
            results = (function(as_argument(each.copy())) for each in stack)
            return np.array([validation.real_number("The result of function", r) for r in results])

        return self._estimate(quantity, None, False)

    def _expectation(self, matrix: np.ndarray, bounds: tuple[float, float]) -> UFloat:
        return self._estimate(lambda stack: np.tensordot(stack, matrix.T).real, bounds, True)

    @single_threaded()
    def _estimate(
        self, quantity: Quantity, bounds: tuple[float, float] | None, is_polynomial: bool
    ) -> UFloat:
        if is_polynomial and bounds:
            result = self._source.uncertainty.of_polynomial(quantity, bounds)
        else:
            result = self._source.uncertainty.of_function(quantity, bounds)
        if self._estimator == "likelihood":
            return result
        # The paper's estimate is reported as it is, with its bias inside the bar.
        value = float(quantity(self.state[None])[0])
        return ufloat(value, float(np.hypot(result.std_dev, value - result.nominal_value)))

    def _rows(self) -> list[Row]:
        rows = [Row("state", self.state)]
        if self._target is not None:
            own = float(factor_fidelity(self._target.factor, square_root_factor(self.state)))
            rows += [Row("state_fidelity", self.fidelity(), {"matrix_fidelity": own})]
        names = "expected_infidelity", "purity", "eigenvalues", "eigenvectors", "rank"
        rows += [Row(name, getattr(self, name)) for name in names]
        return [*rows, Row("positive", bool(np.linalg.eigvalsh(self.state)[0] > -1e-12))]

    def _figure_data(self) -> dict[str, dict[str, Any]]:
        target = self._target and self._target.factor
        path = {"path": [*self._earlier(), self], "target": target}
        figures: dict[str, dict[str, Any]] = {
            "convergence": path,
            "eigenvalues": {"values": self.eigenvalues, "target": target},
            "density_matrix": {"state": self.state, "target": target},
        }
        return figures | ({"bloch_path": path} if self._dim == 2 else {})

    def _earlier(self) -> list[Estimate]:
        """Return the estimate at some moments before the last."""
        if isinstance(self._source, TracedReconstruction):
            # Its bases are those of all qubits, so it has no counts of its own to fit.
            return []
        records = self._source.records
        # A rare conditional outcome may not have occurred yet.
        ends = np.arange(records.origins[0, 0] + 1, len(records.job_copies))
        if len(ends) > _MOST_POINTS:
            ends = np.unique(np.geomspace(ends[0], ends[-1] + 1, _MOST_POINTS, False).astype(int))
        options = self._estimator, self._normalization, None, self._target
        return [self._estimate_of(records.of_jobs(range(end)), *options) for end in ends]

    def _summary_fields(self) -> dict[str, str | None]:
        is_small, own = self._dim <= summary.LARGEST_SHOWN_MATRIX, np.sum(self._spectrum[0] ** 2)
        differs = abs(own - self.purity.n) > self.purity.s / 2 + 1e-4
        return {
            "Purity": summary.with_bar(self.purity),
            "Eigenvalues": summary.leading_values(self.eigenvalues),
            "Note": _TWO_PURITIES.format(own) if differs else None,
            "Density matrix": summary.matrix_text(self.state) if is_small else None,
            "First eigenvector": None if is_small else summary.vector_text(self.eigenvectors[:, 0]),
        }


def _argument_type(
    function: Callable[[Any], float], state: np.ndarray
) -> Callable[[np.ndarray], Any]:
    """Return what makes a function's argument: an array, unless it needs Qiskit's own type."""
    try:
        function(state)
    except AttributeError:
        # The function cannot be one of Qiskit's unless that has been imported.
        if (qiskit := sys.modules.get("qiskit.quantum_info")) is None:
            raise
        return qiskit.DensityMatrix  # type: ignore[no-any-return]
    return np.asarray
