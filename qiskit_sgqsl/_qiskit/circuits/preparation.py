"""Turn whatever names the system into a circuit and the qubits to measure."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Operation
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import DensityMatrix, StabilizerState, Statevector
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_sgqsl._core import validation
from qiskit_sgqsl._core.sizes import size_of
from qiskit_sgqsl._qiskit.circuits.purification import purification_circuit

StateLike: TypeAlias = Statevector | DensityMatrix | StabilizerState | ArrayLike
System: TypeAlias = int | Sequence[int] | QuantumCircuit | Operation | BaseOperator | StateLike
Conditions: TypeAlias = bool | Sequence[int | Clbit] | None

# Each outcome gets a fit of its own, from its share of the shots.
MAX_CONDITIONS = 6


@dataclass(frozen=True, eq=False)
class Preparation:
    """A state preparation on a device.

    Attributes:
        system: The user's description, in a form that can be stored.
        circuit: The circuit that prepares the state.
        physical_qubits: Where each of its qubits is.
        measured: The circuit's qubits that hold the state, lowest bit first.
        conditions: The circuit's classical bits on which the state is conditioned, likewise.
        post_select: The classical bits, with their values, that a shot must have to be kept.
    """

    system: list[int] | QuantumCircuit | Statevector | DensityMatrix
    circuit: QuantumCircuit
    physical_qubits: tuple[int, ...]
    measured: tuple[int, ...]
    conditions: tuple[int, ...] = ()
    post_select: tuple[tuple[int, int], ...] = ()

    @property
    def measured_physical_qubits(self) -> list[int]:
        """Where the state is."""
        return [self.physical_qubits[index] for index in self.measured]

    @property
    def is_bare(self) -> bool:
        """Whether nothing is prepared, so that the state is what the device's reset leaves."""
        is_state = isinstance(self.system, Statevector | DensityMatrix)
        return not is_state and all(each.name == "barrier" for each in self.circuit.data)


def prepare(
    system: Any,
    physical_qubits: Iterable[int] | None,
    measurement_indices: Iterable[int] | None,
    conditional_clbits: Conditions = False,
    post_select: Any = None,
) -> Preparation:
    """Interpret and check the experiment's arguments."""
    system = _single(system)
    if isinstance(system, StabilizerState):
        system = system.clifford.to_circuit()
    elif _is_state_array(system):
        system = as_state("The state (only integers name qubits)", system)
    if isinstance(system, Statevector | DensityMatrix):
        if not system.num_qubits:
            raise ValueError(f"The state must be one of qubits, got dimensions {system.dims()}.")
        measured = _measured(measurement_indices, system.num_qubits)
        system, circuit = system.copy(), purification_circuit(system)
    else:
        if isinstance(system, QuantumCircuit):
            system = circuit = system.copy()
        elif isinstance(system, Operation | BaseOperator):
            circuit = QuantumCircuit(system.num_qubits, getattr(system, "num_clbits", 0))
            circuit.append(system, circuit.qubits, circuit.clbits)
            system = circuit
        else:
            if physical_qubits is not None:
                raise ValueError("system already names the qubits: leave physical_qubits out.")
            physical_qubits = _indices("The qubits in system", system)
            system, circuit = list(physical_qubits), QuantumCircuit(len(physical_qubits))
        measured = _measured(measurement_indices, circuit.num_qubits)
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise ValueError(f"The circuit has unbound parameters ({names}): use assign_parameters().")
    if physical_qubits is None:
        physical_qubits = range(circuit.num_qubits)
    physical_qubits = _indices("physical_qubits", physical_qubits)
    if len(physical_qubits) != circuit.num_qubits:
        raise ValueError(
            f"physical_qubits must name all {circuit.num_qubits} qubits of the preparation, "
            f"including a mixed state's reference qubits, got {len(physical_qubits)}."
        )
    _warn_of_final_measurements(circuit, measured)
    return Preparation(
        system,
        circuit,
        physical_qubits,
        measured,
        _conditions(conditional_clbits, circuit),
        _selection(post_select, circuit),
    )


def as_state(name: str, state: StateLike, dim: int | None = None) -> Statevector | DensityMatrix:
    """Return a state as one of Qiskit's, if it is a valid one."""
    array = validation.state_array(name, state, dim)
    return Statevector(array) if array.ndim == 1 else DensityMatrix(array)


def _single(system: Any) -> Any:
    """Return the one bound circuit of a sampler's PUB or of a list, or any other system."""
    if isinstance(system, list | tuple) and len(system) == 1 and _has_circuit(system):
        return _single(system[0])
    first = system[0] if isinstance(system, tuple) and system else None
    if isinstance(first, QuantumCircuit) and not _has_circuit(system[1:]):
        has_observable = any(isinstance(each, BaseOperator | str) for each in system)
        if has_observable or (len(system) > 2 and system[2] is not None):
            raise ValueError(
                "The state is a PUB with shots or observables. Pass its circuit with the values "
                "assigned, and set the budget with the option copies."
            )
        try:
            system = SamplerPub.coerce(system)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The state is a PUB, but not a circuit and its parameters' values: {error}"
            ) from None
    number = len(system) if isinstance(system, list | tuple) and _has_circuit(system) else 0
    if isinstance(system, SamplerPub):
        if system.shots is not None:
            return _single((system.circuit, None, system.shots))
        if (number := system.size) == 1:
            return system.parameter_values.bind_all(system.circuit).flat[0]
    if number:
        raise ValueError(
            f"An experiment learns one state, got a list or a PUB of {number} circuits. Make an "
            "SGQSLExperiment of each, and run them in an AdaptiveBatchExperiment."
        )
    return system


def _has_circuit(entries: Sequence[Any]) -> bool:
    return any(
        isinstance(each, QuantumCircuit | SamplerPub)
        or (isinstance(each, tuple) and _has_circuit(each))
        for each in entries
    )


def _is_state_array(system: object) -> bool:
    if not isinstance(system, np.ndarray | list | tuple):
        return False
    entries = np.array(system, object)
    return entries.ndim == 2 or any(
        isinstance(n, float | complex | np.inexact) for n in entries.flat
    )


def _conditions(clbits: Conditions, circuit: QuantumCircuit) -> tuple[int, ...]:
    name = "conditional_circuit_clbits"
    if clbits is None or isinstance(clbits, bool | np.bool_):
        clbits = circuit.clbits if clbits else []
    elif not isinstance(clbits, Iterable):
        clbits = [clbits]
    named = [circuit.clbits.index(bit) if bit in circuit.clbits else bit for bit in clbits]
    # As in StateTomography, the lowest classical bit is the outcome's lowest in any listing.
    indices = tuple(sorted(_indices(name, named))) if named else ()
    if any(index >= circuit.num_clbits for index in indices):
        raise ValueError(
            f"{name} must be among the circuit's {circuit.num_clbits} classical bits, "
            f"got {list(indices)}."
        )
    if len(indices) > MAX_CONDITIONS:
        raise ValueError(f"The limit is {MAX_CONDITIONS} {name}, got {len(indices)}.")
    return indices


def _selection(wanted: Any, circuit: QuantumCircuit) -> tuple[tuple[int, int], ...]:
    """Return each bit's index and value. A stored experiment has them as a list of pairs."""
    try:
        pairs = dict(wanted or {}).items()
    except (TypeError, ValueError):
        raise ValueError(
            f"post_select must map classical bits to 0 or 1, got {wanted!r}."
        ) from None
    written = {circuit.find_bit(bit).index for each in circuit.data for bit in each.clbits}
    found = {circuit.clbits.index(bit) if bit in circuit.clbits else bit: v for bit, v in pairs}
    for bit, value in found.items():
        if bit not in written or value not in (0, 1):
            raise ValueError(
                f"post_select must map bits that the circuit measures into, {sorted(written)}, to "
                f"0 or 1, got {bit!r}: {value!r}."
            )
    return tuple(sorted((int(bit), int(value)) for bit, value in found.items()))


def _indices(name: str, values: Any) -> tuple[int, ...]:
    if isinstance(values, Number):
        values = [values]
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be an integer or a sequence of integers, got {values!r}.")
    indices = tuple(
        validation.whole_number(f"Each of {name}", value, minimum=0) for value in values
    )
    if not indices:
        raise ValueError(f"{name} must name at least one qubit, got none.")
    if len(set(indices)) != len(indices):
        raise ValueError(f"{name} must have no duplicates, got {list(indices)}.")
    return indices


def _measured(measurement_indices: Iterable[int] | None, qubits: int) -> tuple[int, ...]:
    if measurement_indices is None:
        measurement_indices = range(qubits)
    measured = _indices("measurement_indices", measurement_indices)
    if max(measured) >= qubits:
        raise ValueError(
            f"measurement_indices must lie in the range of the {qubits} qubit(s) of the system, "
            f"got {list(measured)}."
        )
    size_of(2 ** len(measured))
    return measured


def _warn_of_final_measurements(circuit: QuantumCircuit, measured: tuple[int, ...]) -> None:
    last: dict[Any, str] = {}
    for instruction in circuit.data:
        if instruction.name not in ("barrier", "delay"):
            last.update(dict.fromkeys(instruction.qubits, instruction.name))
    if dephased := [
        index for index in measured if last.get(circuit.qubits[index], "").startswith("measure")
    ]:
        warnings.warn(
            f"The circuit ends with a measurement of qubit(s) {dephased}, which dephases the state "
            "that is learned. Remove it with circuit.remove_final_measurements().",
            stacklevel=4,
        )
