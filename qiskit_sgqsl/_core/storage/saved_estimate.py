"""What a saved estimate holds: its result, and all that it was fitted from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from qiskit_sgqsl._core.numerics.gates import Gates
from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.storage import checkpoint, encoding
from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._core.target import Target


@dataclass(frozen=True)
class SavedResult:
    """What an estimate gave when it was saved.

    Attributes:
        release: The release that gave it.
        summary: What it printed.
        values: The value and the bar of each printed number.
        fit: The costly parts of the fit, in a form that only that release reads.
    """

    release: str
    summary: str
    values: Mapping[str, Sequence[float]]
    fit: Json

    def moved(self, now: Mapping[str, Sequence[float]]) -> str:
        """Name the values that are now gone, or off by more than their bar."""
        return "; ".join(
            f"the {name} was {value:.4g} and is "
            + (f"{now[name][0]:.4g}" if name in now else "absent")
            for name, (value, bar) in self.values.items()
            if name not in now or abs(now[name][0] - value) > bar + 1e-9
        )


@dataclass(frozen=True)
class SavedEstimate:
    """The origin of an estimate.

    Attributes:
        plan: The plan of its run.
        history: The counts of its state.
        options: Its estimator, normalisation and caveat.
        target: Its target, if any.
        reductions: The qubits of each call of ``reduced`` that led from that run's estimate to it.
        result: What it gave. Version 1 has none.
    """

    plan: Plan
    history: Sequence[Iteration]
    options: Json
    target: Target | None
    reductions: Sequence[Sequence[int]] = ()
    result: SavedResult | None = None

    def reduced(self, qubits: Sequence[int]) -> Self:
        """Return the origin of a reduced estimate."""
        return replace(self, reductions=[*self.reductions, list(qubits)])

    def entries(self) -> list[Json]:
        """Return it as JSON values: first all but the counts, then each iteration."""
        opening = {
            "plan": encoding.encode_plan(self.plan),
            "options": self.options,
            "target": self.target and _encoded_target(self.target.source),
            "reductions": list(self.reductions),
            "result": self.result and vars(self.result),
        }
        return [opening, *map(checkpoint.iteration_entry, self.history)]

    @classmethod
    def from_entries(cls, entries: Sequence[Json]) -> Self:
        """Undo ``entries``."""
        try:
            opening, *iterations = entries
            plan = encoding.decode_plan(opening["plan"])
            history = list(map(checkpoint.iteration_from, iterations))
            target = opening["target"] and Target(plan.dim, _decoded_target(opening["target"]))
            result = SavedResult(**opening["result"]) if opening.get("result") else None
            return cls(plan, history, opening["options"], target, opening["reductions"], result)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The saved estimate is damaged: {error!r}.") from error


def _encoded_target(target: Any) -> Any:
    if isinstance(target, Gates):
        gates = [[encoding.encode_array(matrix), list(on)] for matrix, on in target.gates]
        return {"width": target.width, "gates": gates}
    if isinstance(target, list):
        return list(map(encoding.encode_array, target))
    return encoding.encode_array(target)


def _decoded_target(stored: Any) -> Any:
    if isinstance(stored, list):
        return list(map(encoding.decode_array, stored))
    if "gates" in stored:
        gates = [(encoding.decode_array(matrix), tuple(on)) for matrix, on in stored["gates"]]
        return Gates(stored["width"], gates)
    return encoding.decode_array(stored)
