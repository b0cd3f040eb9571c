"""The state that a preparation makes without noise: the default target."""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_sgqsl._core.model_table import model_for
from qiskit_sgqsl._core.numerics.linalg import square_root_factor
from qiskit_sgqsl._qiskit.circuits.preparation import Preparation, as_state

_MOST_STATEVECTOR_QUBITS = 20
_MOST_DENSITY_MATRIX_QUBITS = 10


def ideal_state(preparation: Preparation) -> Statevector | DensityMatrix | None:
    """Return the state of the measured qubits, or ``None`` if it cannot be simulated cheaply."""
    cone = _light_cone(preparation.circuit, preparation.measured)
    # Under conditions there are several states, and their average is none of them.
    if cone is None or preparation.conditions:
        return None
    is_unitary = all(_is_unitary(instruction.operation) for instruction in cone.data)
    if cone.num_qubits > (_MOST_STATEVECTOR_QUBITS if is_unitary else _MOST_DENSITY_MATRIX_QUBITS):
        return None
    try:
        state = Statevector(cone) if is_unitary else DensityMatrix(cone)
    except QiskitError:
        return None
    dim = 2 ** len(preparation.measured)
    target = model_for(dim).target_of_factor(square_root_factor(state.data).T.reshape(-1, dim).T)
    return None if target is None else as_state("target", target)


def _light_cone(circuit: QuantumCircuit, measured: tuple[int, ...]) -> QuantumCircuit | None:
    """Return the part of a circuit that can affect the measured qubits, with those first.

    As in ``StateTomography`` there is no target if that part involves classical bits.
    """
    positions = {circuit.qubits[index]: position for position, index in enumerate(measured)}
    kept = []
    for instruction in reversed(circuit.data):
        if instruction.name == "barrier" or positions.keys().isdisjoint(instruction.qubits):
            continue
        if instruction.clbits or instruction.is_control_flow():
            return None
        for qubit in instruction.qubits:
            positions.setdefault(qubit, len(positions))
        kept.append(instruction)
    cone = QuantumCircuit(len(positions))
    for instruction in reversed(kept):
        cone.append(instruction.operation, [positions[qubit] for qubit in instruction.qubits])
    return cone


def _is_unitary(operation: object) -> bool:
    """Look inside instructions: a hidden reset would make a state vector one random branch."""
    if isinstance(operation, Gate) or getattr(operation, "name", "") in ("barrier", "delay"):
        return True
    definition = getattr(operation, "definition", None)
    if definition is None:
        return getattr(operation, "name", "") in ("clifford", "annotated")
    return all(_is_unitary(instruction.operation) for instruction in definition.data)
