"""The estimate of many qubits: each one and each coupled pair, and the MPS if it can be had."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.local.expectation import decided_expectation
from qiskit_sgqsl._core.models.chain.reconstruction import ChainReconstruction
from qiskit_sgqsl._core.numerics.error_sources import clipped
from qiskit_sgqsl._core.numerics.gates import Gates
from qiskit_sgqsl._core.numerics.linalg import read_only
from qiskit_sgqsl._core.numerics.mps import overlap
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.progress import progress_bar
from qiskit_sgqsl._core.results import summary
from qiskit_sgqsl._core.results.estimate import Estimate, Row
from qiskit_sgqsl._core.results.gate_error import GateError
from qiskit_sgqsl._core.results.reconstruction import Weight
from qiskit_sgqsl._core.target import Target
from qiskit_sgqsl._core.validation import NotLearnedError

_LOCAL_FAULTS = "Each fault follows one gate, or is on one qubit: the counts agree."


class ChainEstimate(Estimate[ChainReconstruction]):
    """The parts of a state of many qubits, and its leading eigenvector."""

    _LEARNS = "at this size only mps, its weight, and the states of a few qubits are learned"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self._target and isinstance(self._target.source, Gates):
            self._source.hint = self._target.source

    @property
    def mps(self) -> list[np.ndarray]:
        return list(map(read_only, self._learned.vector))

    @property
    def eigenvalues(self) -> list[UFloat]:
        return [clipped(self._learned.weight.value, 0, 1)]

    @property
    def eigenvector_errors(self) -> np.ndarray:
        return np.array([self._learned.vector_error])

    @property
    def residual_weight(self) -> UFloat:
        return 1 - self.eigenvalues[0]

    @property
    def gate_errors(self) -> dict[tuple[int, ...], UFloat]:
        faults, refusal = self._faults
        if refusal:
            raise NotLearnedError(refusal)
        return {place: error.total for place, error in faults.items()}

    @cached_property
    def _faults(self) -> tuple[dict[tuple[int, ...], GateError], str | None]:
        try:
            return self._source.gate_errors(self._target), None
        except (NotLearnedError, np.linalg.LinAlgError) as refusal:
            return {}, f"The gates cannot be ranked: {refusal}."

    @single_threaded()
    def expectation(self, observable: Any) -> UFloat:
        terms = validation.pauli_terms(observable, self._source.plan.qubits)
        result, undecided = decided_expectation(self._source.records, terms)
        if undecided:
            qubits = [q for q, letter in enumerate(reversed(undecided[0][0])) if letter != "I"]
            raise ValueError(
                f"These bases do not determine the term on the qubits {qubits}. At this size an "
                "observable must be a sum of local terms, or of terms measured in their own bases."
            )
        return result

    @property
    def _learned(self) -> ChainReconstruction:
        if refusal := self._source.refusal:
            raise NotLearnedError(f"The leading eigenvector is not available. {refusal}.")
        return self._source

    def _overlaps(self, other: Estimate) -> np.ndarray:
        return np.array([[overlap(self.mps, other.mps)]])

    def _fidelity(self, target: Target) -> UFloat:
        found = self._own_fidelity if target is self._target else self._source.fidelity(target)
        return clipped(found.value, 0, 1)

    @cached_property
    def _own_fidelity(self) -> Weight:
        assert self._target is not None
        return self._source.fidelity(self._target)

    @cached_property
    def _parts(self) -> dict[tuple[int, ...], tuple[Estimate, dict[str, Any]]]:
        """The estimate of each qubit and each coupled pair, with its figures of merit."""
        plan = self._source.plan
        pairs = plan.facts.couplings or [(qubit, qubit + 1) for qubit in range(plan.qubits - 1)]
        estimates = {
            own: self.reduced(own) for own in [*((q,) for q in range(plan.qubits)), *pairs]
        }
        return {
            qubits: (each, _merits(each))
            for qubits, each in progress_bar(
                "Fitting qubits and pairs", iterable=estimates.items(), leave=False
            )
        }

    def _rows(self) -> list[Row]:
        rows = [
            Row("reduced_state", part.state, merits, qubits, part)
            for qubits, (part, merits) in self._parts.items()
        ]
        faults, unranked = self._faults
        if unranked:
            rows = [
                row._replace(columns=(row.columns or {}) | {"no_gate_errors": unranked})
                for row in rows
            ]
        for place, error in faults.items():
            columns: dict[str, Any] = {
                "mixing_error": error.mixing,
                "rotation_error": error.rotation,
                "stands_out": error.stands_out,
                "assumption": _LOCAL_FAULTS,
            }
            rows.append(Row("gate_error", error.total, columns, place))
        with suppress(NotLearnedError):
            if self._target is not None:
                columns = {"assumption": self._own_fidelity.assumption}
                if (direct := self._own_fidelity.direct) is not None:
                    columns["direct_fidelity"] = clipped(direct, 0, 1)
                rows.append(Row("state_fidelity", self.fidelity(), columns))
        if refusal := self._source.refusal:
            note = {"no_global_rows": f"{refusal}."}
            return [row._replace(columns=(row.columns or {}) | note) for row in rows]
        names = "mps", "eigenvalues", "eigenvector_errors", "residual_weight"
        columns = {"assumption": self._source.weight.assumption}
        return rows + [Row(name, getattr(self, name), columns) for name in names]

    def _figure_data(self) -> dict[str, dict[str, Any]]:
        names = list(map(self._source.plan.qubit_name, range(self._source.plan.qubits)))
        faults = self._faults[0]
        purities = (
            {} if faults else {place: own["purity"] for place, (_, own) in self._parts.items()}
        )
        return {"chip": {"names": names, "faults": faults, "purities": purities}}

    def _worst_places(self) -> str:
        faults, refusal = self._faults
        ranked = sorted(faults, key=lambda at: (not faults[at].stands_out, -faults[at].total.n))
        lines = []
        for place in ranked[:3]:
            error = faults[place]
            names = ", ".join(str(self._source.plan.qubit_name(q)) for q in place)
            cause = "mixing" if error.mixing.n > error.rotation.n else "rotation"
            verdict = f"mostly {cause}" if error.stands_out else "not significantly worse"
            verdict += ", or one that looks alike" * (
                error.stands_out and error.total.n < 2 * error.total.s
            )
            kind = "gate" if place[1:] else "qubit"
            lines.append(f"{kind} {names}: {summary.with_bar(error.total)}, {verdict}")
        return refusal or "\n".join(lines)

    def _summary_fields(self) -> dict[str, str | None]:
        fields: dict[str, str | None] = {}
        with suppress(NotLearnedError):
            if self._target and (own := self._own_fidelity):
                fields["That assumes"] = own.assumption
                if own.direct is not None and own.direct.n != own.value.n:
                    fields["Direct value"] = summary.with_bar(own.direct)
        fields |= {
            "Worst places": self._worst_places(),
            "Leakage, as lost": leakage.description if (leakage := self._source.leakage) else None,
        }
        if refusal := self._source.refusal:
            return fields | {"No leading vector": f"{refusal}. Use reduced() for the parts."}
        return fields | {
            "Leading weight": summary.with_bar(self.eigenvalues[0]),
            "It assumes": self._source.weight.assumption,
            "Its vector": f"mps, with bonds up to {max(map(len, self.mps))}",
            "Its expected error": f"{self.eigenvector_errors[0]:.1g}",
        }


def _merits(part: Estimate) -> dict[str, UFloat]:
    """Split a part's infidelity into what no rotation of it could undo, and the rest."""
    if part._target is None:
        return {"purity": part.purity}
    ideal = np.linalg.svd(part._target.factor, compute_uv=False)
    spectrum = [ufloat(1e-12, 1e-12) if each.n < 1e-12 else each for each in part.eigenvalues]
    # The best rotation lines up the eigenvectors. The root is linearised no closer to 0 than a bar.
    roots = [v.n**0.5 + (v - v.n) / (2 * max(v.n, v.s) ** 0.5) for v in spectrum]
    fidelity, mixing = part.fidelity(), 1 - np.dot(roots[: len(ideal)], ideal) ** 2
    return {
        "purity": part.purity,
        "fidelity": fidelity,
        "mixing_error": clipped(mixing, 0, 1),
        "rotation_error": clipped(1 - fidelity - mixing, 0, 1),
    }
