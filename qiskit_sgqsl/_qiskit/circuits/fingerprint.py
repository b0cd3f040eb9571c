"""Digests of what decides the state, by which a checkpoint knows its experiment."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any
from uuid import UUID

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, StatePreparation, UnitaryGate
from qiskit.quantum_info import DensityMatrix, Operator, Statevector
from qiskit.transpiler import CouplingMap

from qiskit_sgqsl._qiskit.circuits.preparation import Preparation

_EXPRESSION_PARTS = ("op", "left", "right", "operand", "target", "index", "value", "name", "var")


def fingerprint(preparation: Preparation, version: int) -> str:
    """Return a digest of what is prepared, as a checkpoint of this format version has it."""
    system = preparation.system
    # The gates of a purification depend on Qiskit's synthesis, and the state does not.
    is_state = isinstance(system, Statevector | DensityMatrix)
    return digest(np.asarray(system) if is_state else preparation.circuit, version)


def digest(value: object, version: int = 2) -> str:
    """Return a digest of circuits, numbers or lists of them that is the same in every process."""
    return hashlib.sha256(_Describer(version > 1).describe(value).encode()).hexdigest()


@dataclass(frozen=True)
class _Describer:
    """Writes a value as text. Version 1 was not ``thorough``: it left out units, among others."""

    thorough: bool

    def describe(self, value: Any) -> str:
        if isinstance(value, QuantumCircuit):
            return f"{value.num_qubits}({';'.join(self._instructions(value))})"
        if self.thorough and isinstance(value, list | tuple | CouplingMap):
            return str([self.describe(part) for part in value])
        if isinstance(value, np.ndarray | Number) or (
            self.thorough and hasattr(value, "__array__")
        ):
            # Rounded, so that the last bits of another machine's arithmetic do not matter.
            return str((np.round(np.asarray(value, dtype=complex), 10) + 0).tolist())
        return str(value) if isinstance(value, str | range | tuple) else type(value).__name__

    def _instructions(self, circuit: QuantumCircuit) -> Iterator[str]:
        for instruction in circuit.data:
            bits = [circuit.find_bit(bit).index for bit in instruction.qubits + instruction.clbits]
            content = self._content(instruction.operation, circuit)
            yield f"{[self.describe(part) for part in content]}{bits}"

    def _content(self, operation: Any, circuit: QuantumCircuit) -> list[Any]:
        if isinstance(operation, AnnotatedOperation):
            return [*self._content(operation.base_op, circuit), str(operation.modifiers)]
        if not hasattr(operation, "params"):
            return [np.asarray(Operator(operation))]
        if isinstance(operation, ControlFlowOp):
            condition = getattr(operation, "condition", getattr(operation, "target", None))
            cases: Any = getattr(operation, "cases_specifier", tuple)()
            content = [operation.name, str(self._place(condition, circuit)), *operation.params]
            content += [values for values, _ in cases]
        elif _is_fixed_by_parameters(operation):
            content = [operation.name, *operation.params]
        else:
            # A custom gate's name may be generated, and says nothing of what it does.
            content = [operation.definition]
        if self.thorough:
            # A simulator's noise can be tied to a label.
            names = ("unit", "duration", "label", "lvalue", "rvalue")
            details = [getattr(operation, name, None) for name in names]
            content += [str(self._place(each, circuit)) for each in details]
        return content

    def _place(self, value: Any, circuit: QuantumCircuit) -> Any:
        """Replace classical bits by their indices, as the objects differ between processes."""
        if isinstance(value, Clbit):
            return circuit.find_bit(value).index
        if isinstance(value, ClassicalRegister | tuple):
            return [self._place(part, circuit) for part in value]
        if self.thorough and isinstance(value, expr.Expr):
            parts = (getattr(value, name, None) for name in _EXPRESSION_PARTS)
            return [self._place(part, circuit) for part in parts if not isinstance(part, UUID)]
        return value


def _is_fixed_by_parameters(operation: Any) -> bool:
    synthesised = isinstance(operation, UnitaryGate | StatePreparation | Initialize)
    is_standard = CircuitInstruction(operation).is_standard_gate()
    return is_standard or synthesised or operation.definition is None
