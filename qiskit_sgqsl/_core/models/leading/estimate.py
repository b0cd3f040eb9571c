"""The estimate of a state of which only the leading eigenvectors are learned."""

from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.local.expectation import decided_expectation
from qiskit_sgqsl._core.models.leading.cross_fit import pauli_expectations
from qiskit_sgqsl._core.models.leading.reconstruction import LeadingReconstruction
from qiskit_sgqsl._core.numerics.error_sources import clipped, spanning
from qiskit_sgqsl._core.numerics.linalg import from_spectrum
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.results import summary
from qiskit_sgqsl._core.results.estimate import Estimate, Row
from qiskit_sgqsl._core.stabilizer.fidelity import sampled_fidelity
from qiskit_sgqsl._core.target import Target
from qiskit_sgqsl._core.validation import NotLearnedError

# A density matrix of ten qubits takes 17 MB, and one of twelve 268 MB.
_LARGEST_MATRIX = 2**10


class LeadingEstimate(Estimate[LeadingReconstruction]):
    """The k leading eigenvectors of a large state, and the weight of the rest."""

    _LEARNS = "at this size only the sum of the small eigenvalues is learned"

    @property
    def state(self) -> np.ndarray:
        if self._dim > _LARGEST_MATRIX:
            raise NotLearnedError(
                "No density matrix is formed past 10 qubits. Use eigenvalues, eigenvectors and "
                "residual_weight."
            )
        level = self.residual_weight.nominal_value / (self._dim - self.rank)
        values = np.array([each.nominal_value - level for each in self.eigenvalues])
        return from_spectrum(values, self.eigenvectors) + level * np.eye(self._dim)

    @property
    def eigenvalues(self) -> list[UFloat]:
        return self._source.eigenvalues

    @property
    def eigenvectors(self) -> np.ndarray:
        return self._source.vectors

    @property
    def eigenvector_errors(self) -> np.ndarray:
        return self._source.vector_errors

    @property
    def residual_weight(self) -> UFloat:
        return clipped(ufloat(1, 1e-12) - sum(self.eigenvalues), 0, 1)

    @property
    def purity(self) -> UFloat:
        return clipped(self._source.purity, 1 / self._dim, 1)

    def _rows(self) -> list[Row]:
        rows = []
        if self._dim <= _LARGEST_MATRIX:
            note = "The leading eigenvectors, with the residual weight spread evenly."
            rows += [Row("state", self.state, {"approximation": note})]
        if self._target is not None:
            rows += [Row("state_fidelity", self.fidelity())]
        names = "eigenvalues", "eigenvectors", "eigenvector_errors", "residual_weight", "purity"
        return rows + [Row(name, getattr(self, name)) for name in names]

    def _figure_data(self) -> dict[str, dict[str, Any]]:
        names = [f"{i}\nerror {error:.1g}" for i, error in enumerate(self.eigenvector_errors, 1)]
        weights = [*self.eigenvalues, self.residual_weight]
        figures: dict[str, Any] = {
            "eigenvalues": {"values": weights, "names": [*names, "all others"]}
        }
        if self.rank:
            figures["leading_vector"] = {
                "vector": self.eigenvectors[:, 0],
                "target": self._target and self._target.vector,
            }
        return figures

    def _summary_fields(self) -> dict[str, str | None]:
        fields: dict[str, str | None] = {
            "Purity": summary.with_bar(self.purity),
            "Eigenvalues": summary.leading_values(self.eigenvalues),
            "Residual weight": summary.with_bar(self.residual_weight),
            "Leakage, as lost": leakage.description if (leakage := self._source.leakage) else None,
        }
        if self.rank:
            fields["First eigenvector"] = summary.vector_text(self.eigenvectors[:, 0])
            fields["Its expected error"] = f"{self.eigenvector_errors[0]:.1g}"
        return fields

    def _overlaps(self, other: Estimate) -> np.ndarray:
        return self.eigenvectors.conj().T @ other.eigenvectors

    def _fidelity(self, target: Target) -> UFloat:
        assert target.vector is not None
        if sampled := sampled_fidelity(self._source.records, target):
            return clipped(self._source.unleaked(sampled.value), 0, 1)
        return clipped(self._source.weight(target.vector), 0, 1)

    @single_threaded()
    def expectation(self, observable: Any) -> UFloat:
        terms = validation.pauli_terms(observable, self._dim.bit_length() - 1)
        constant = sum(weight for label, weight in terms if set(label) == {"I"})
        terms = [(label, weight) for label, weight in terms if set(label) != {"I"}]
        if not terms:
            return ufloat(constant, 1e-12)
        records = self._source.records
        if not records.is_random:
            result, undecided = decided_expectation(records, terms)
            bound = sum(abs(weight) for _, weight in undecided)
            return constant + result + (spanning(0, -bound, bound) if undecided else 0)
        # Few shots resolve a long operator, but the rest can add no more than its weight to what
        # the leading vectors give, and their errors no more than twice their own.
        residual, errors = self.residual_weight, self.eigenvector_errors.sum()
        most = residual.n + 2 * residual.s + 2 * errors + 4 * np.sqrt(errors / self._dim)
        result, unseen = self._source.cross_fit.expectation(terms, most / 2)
        if bound := sum(abs(weight) for _, weight in unseen):
            result += np.dot(self.eigenvalues, pauli_expectations(unseen, self.eigenvectors))
            result += records.errors.value(0, np.zeros(1), {str(unseen): bound * most / 2})
        largest = sum(abs(weight) for _, weight in terms)
        return constant + clipped(result, -largest, largest)
