"""A digest of a preparation, by which a checkpoint knows its experiment."""

import hashlib
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ClassicalRegister, Clbit, ControlFlowOp, Instruction
from qiskit.circuit.library import Initialize, StatePreparation, UnitaryGate
from qiskit.quantum_info import DensityMatrix, Operator, Statevector

from qiskit_sgqsl._qiskit.circuits.preparation import Preparation


def fingerprint(preparation: Preparation) -> str:
    """Return a digest of what is prepared, which is the same in every process."""
    system = preparation.system
    # The gates of a purification depend on Qiskit's synthesis, and the state does not.
    is_state = isinstance(system, Statevector | DensityMatrix)
    description = _describe(np.asarray(system) if is_state else preparation.circuit)
    return hashlib.sha256(description.encode()).hexdigest()


def _describe(value: Any) -> str:
    if isinstance(value, QuantumCircuit):
        return f"{value.num_qubits}({';'.join(_describe_instructions(value))})"
    if isinstance(value, np.ndarray | Number):
        # Rounded, so that the last bits of another machine's arithmetic do not matter.
        return str((np.round(np.asarray(value, dtype=complex), 10) + 0).tolist())
    return str(value) if isinstance(value, str | range | tuple) else type(value).__name__


def _describe_instructions(circuit: QuantumCircuit) -> Iterator[str]:
    def place(target: Any) -> Any:
        if isinstance(target, Clbit):
            return circuit.find_bit(target).index
        if isinstance(target, ClassicalRegister | tuple):
            return [place(part) for part in target]
        return target

    for instruction in circuit.data:
        operation = instruction.operation
        bits = [circuit.find_bit(bit).index for bit in (*instruction.qubits, *instruction.clbits)]
        if isinstance(operation, ControlFlowOp):
            condition = getattr(operation, "condition", getattr(operation, "target", None))
            cases: Any = getattr(operation, "cases_specifier", tuple)()
            content = [operation.name, str(place(condition)), *operation.params]
            content += [values for values, _ in cases]
        elif not hasattr(operation, "params"):
            content = [np.asarray(Operator(operation))]
        elif instruction.is_standard_gate() or _is_fixed_by_parameters(operation):
            content = [operation.name, *operation.params]
        else:
            # A custom gate's name may be generated, and says nothing of what it does.
            content = [operation.definition]
        yield f"{[_describe(part) for part in content]}{bits}"


def _is_fixed_by_parameters(operation: Instruction) -> bool:
    synthesised = isinstance(operation, UnitaryGate | StatePreparation | Initialize)
    return synthesised or operation.definition is None
