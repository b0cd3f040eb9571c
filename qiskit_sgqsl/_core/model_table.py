"""The kinds of state that can be learned, and the one table that picks a kind by its size."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qiskit_sgqsl._core.results.estimate import Estimate
    from qiskit_sgqsl._core.results.reconstruction import Reconstruction
    from qiskit_sgqsl._core.results.records import Records
    from qiskit_sgqsl._core.run.bases import Basis
    from qiskit_sgqsl._core.run.plan import Plan
    from qiskit_sgqsl._core.strategies.base import Strategy

# The folder in ``models`` of each kind, and the most qubits that it takes.
MOST_QUBITS = {"whole": 6, "leading": 12, "chain": 200}
MAX_QUBITS = max(MOST_QUBITS.values())


@dataclass(frozen=True)
class Model:
    """All that the shared code knows of a kind of state.

    Attributes:
        strategies: What carries out each method that it has. The first is the default.
        reconstruct: Fits the records of one state.
        estimate: The class that presents that fit to users.
        default_copies: The budget of a run that names none, given the dimension.
        parameters: How many real numbers are learned, given the dimension.
        most_rank: The largest ``rank``, given the dimension.
        check_bases: Returns whether a user's own bases determine any state, or refuses them.
        checked_target: Returns a target of this dimension as the kind uses it, or refuses it.
        target_of_factor: Returns the state T T† of a factor T as a target, if it can be one.
        estimators: The estimators that it has.
        forms_matrices: Whether d×d matrices may be formed, of a state or of its readout.
        forms_vectors: Whether arrays of d entries may be formed.
    """

    strategies: Mapping[str, Callable[[Plan], Strategy]]
    reconstruct: Callable[[Records], Reconstruction]
    estimate: Callable[..., Estimate]
    default_copies: Callable[[int], int]
    parameters: Callable[[int], int]
    most_rank: Callable[[int], int]
    check_bases: Callable[[Sequence[Basis], Plan], bool]
    checked_target: Callable[[Any, int], Any]
    target_of_factor: Callable[[Any], Any]
    estimators: tuple[str, ...] = ("likelihood",)
    forms_matrices: bool = False
    forms_vectors: bool = True


def model_for(dim: int) -> Model:
    """Return the model of a state of this dimension, or refuse one past the limits."""
    name = next((name for name, qubits in MOST_QUBITS.items() if dim <= 2**qubits), None)
    if name is None:
        raise ValueError(
            f"The limit is {MAX_QUBITS} qubits, got {(dim - 1).bit_length()}. Measure a subset, as "
            "measurement_indices does."
        )
    # The models are built from the shared code that calls this, so they are imported late.
    model: Model = import_module(f"{__package__}.models.{name}.model").MODEL
    if dim.bit_count() != 1 and not model.forms_matrices:
        raise ValueError(
            f"dim must be at most {2 ** MOST_QUBITS['whole']} unless it is that of qubits, "
            f"got {dim}."
        )
    return model


def size_name(dim: int) -> str:
    """Return a size as messages give it: a dimension, or qubits where that has too many digits."""
    return f"dimension {dim}" if model_for(dim).forms_vectors else f"{dim.bit_length() - 1} qubits"
