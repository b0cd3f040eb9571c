"""The estimate that users get past six qubits, where only the leading eigenvectors are learned."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import summary, validation
from qiskit_sgqsl._core.estimate import Estimate, check_estimator
from qiskit_sgqsl._core.estimators.evidence import BaseEvidence
from qiskit_sgqsl._core.estimators.leading_evidence import LeadingEvidence
from qiskit_sgqsl._core.estimators.shadows import PauliSum, pauli_expectations
from qiskit_sgqsl._core.numerics.linalg import from_spectrum, square_root_factor
from qiskit_sgqsl._core.numerics.threads import single_threaded

# A density matrix of ten qubits takes 17 MB, and one of twelve 268 MB.
LARGEST_MATRIX = 2**10


def estimate_of(
    evidence: BaseEvidence,
    estimator: str = "likelihood",
    normalization: str = "sum",
    caveat: str | None = None,
    target: ArrayLike | None = None,
) -> Estimate:
    """Return the kind of estimate that suits the size of the state."""
    check_estimator(estimator, normalization, evidence.plan.dim)
    kind = LeadingEstimate if evidence.plan.is_large else Estimate
    return kind(evidence, estimator, normalization, caveat, target)


def pure_target(target: ArrayLike, dim: int) -> np.ndarray:
    """Return a target as a vector, or refuse a mixed one."""
    factor = square_root_factor(validation.state_array("target", target, dim))
    return factor[:, 0] if factor.shape[1] == 1 else _refuse("The fidelity to a mixed state")


class LeadingEstimate(Estimate):
    """The k leading eigenvectors of a large state, and the weight of the rest."""

    @property
    def _leading(self) -> LeadingEvidence:
        assert isinstance(self._source, LeadingEvidence)
        return self._source

    @property
    def state(self) -> np.ndarray:
        """An approximation: the leading part, with the rest spread evenly over its nullspace."""
        vectors = self.eigenvectors
        if len(vectors) > LARGEST_MATRIX:
            raise ValueError(
                "No density matrix is formed past 10 qubits. Use eigenvalues, eigenvectors and "
                "residual_weight."
            )
        level = self.residual_weight.nominal_value / (len(vectors) - self.rank)
        values = np.array([each.nominal_value - level for each in self.eigenvalues])
        return from_spectrum(values, vectors) + level * np.eye(len(vectors))

    @cached_property
    def eigenvalues(self) -> list[UFloat]:
        """The k leading eigenvalues, largest first."""
        return self._leading.eigenvalues

    @property
    def eigenvectors(self) -> np.ndarray:
        """The d×k matrix of their eigenvectors."""
        return self._leading.vectors

    @property
    def eigenvector_errors(self) -> np.ndarray:
        """The expected 1 − overlap² of each eigenvector with the true one."""
        return self._leading.vector_errors

    @property
    def residual_weight(self) -> UFloat:
        """The sum of all other eigenvalues."""
        return _clipped(ufloat(1, 1e-12) - sum(self.eigenvalues), 0, 1)

    @property
    def rank(self) -> int:
        """The number k of eigenvectors that were found."""
        return len(self.eigenvalues)

    @cached_property
    def purity(self) -> NoReturn:
        """Not available at this size."""
        _refuse("The purity")

    @cached_property
    def expected_infidelity(self) -> NoReturn:
        """Not available at this size: see ``eigenvector_errors``."""
        _refuse("The infidelity of the whole state")

    def evaluate(self, function: Callable[[np.ndarray], float]) -> NoReturn:
        """Not available at this size."""
        _refuse("A general function of the state")

    def _summary_fields(self) -> dict[str, str | None]:
        return {
            "Eigenvalues": summary.leading_values(self.eigenvalues),
            "Residual weight": summary.with_bar(self.residual_weight),
            "First eigenvector": summary.vector_text(self.eigenvectors[:, 0])
            if self.rank
            else None,
            "Its expected error": f"{self.eigenvector_errors[0]:.1g}" if self.rank else None,
        }

    def fidelity(self, target: ArrayLike) -> UFloat:
        """Return the fidelity to a pure state."""
        vector = pure_target(target, self._source.plan.dim)
        with single_threaded():
            return _clipped(self._leading.cross_fit.weight(lambda fit: vector), 0, 1)

    def expectation(self, observable: Any) -> UFloat:
        """Return the expectation value of a ``Pauli`` or a ``SparsePauliOp``."""
        terms = _pauli_terms(observable, self._source.plan.dim.bit_length() - 1)
        constant = sum(weight for label, weight in terms if set(label) == {"I"})
        terms = [(label, weight) for label, weight in terms if set(label) != {"I"}]
        if not terms:
            return ufloat(constant, 1e-12)
        largest = sum(abs(weight) for _, weight in terms)
        with single_threaded():
            measured = self._leading.cross_fit.expectation(terms)
        # Few shots resolve a long operator, but the rest can add no more than its weight to what
        # the leading vectors give, and their errors no more than twice their own.
        values = pauli_expectations(terms, self.eigenvectors)
        residual, errors = self.residual_weight, self.eigenvector_errors
        reach = residual.nominal_value + 2 * residual.std_dev + 2 * errors.sum()
        reach += 4 * np.sqrt(errors.sum() / self._source.plan.dim)
        implied = np.dot(self.eigenvalues, values) + ufloat(0, largest * reach / 2)
        best = min(measured, implied, key=lambda each: each.std_dev)
        return constant + _clipped(best, -largest, largest)


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"{what} cannot be estimated past {validation.MAX_TOMOGRAPHY_QUBITS} qubits: it depends on "
        "the small eigenvalues, of which only the sum is learned."
    )


def _clipped(result: UFloat, low: float, high: float) -> UFloat:
    return result + (float(np.clip(result.nominal_value, low, high)) - result.nominal_value)


def _pauli_terms(observable: Any, qubits: int) -> PauliSum:
    if hasattr(observable, "to_list"):
        terms = observable.simplify().to_list()
    elif hasattr(observable, "to_label"):
        label = observable.to_label()
        letters = label.lstrip("-i")
        terms = [(letters, {"": 1, "-": -1}.get(label.removesuffix(letters), 1j))]
    else:
        raise ValueError(
            f"Past {validation.MAX_TOMOGRAPHY_QUBITS} qubits the observable must be a Pauli or a "
            f"SparsePauliOp, got {type(observable).__name__}."
        )
    if len(terms[0][0]) != qubits:
        raise ValueError(f"observable must act on {qubits} qubits, got {len(terms[0][0])}.")
    return [
        (label, validation.real_number("Each coefficient of a Hermitian observable", weight))
        for label, weight in terms
    ]
