"""The gates against which the errors of a chip are measured."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from qiskit import QuantumCircuit

from qiskit_sgqsl._core.numerics.gates import Gates, gates_of, is_circuit, packed, preparing_gates
from qiskit_sgqsl._core.target import MEASURED_KEY
from qiskit_sgqsl._qiskit.circuits.compiler import Compiler
from qiskit_sgqsl._qiskit.circuits.preparation import Preparation

# The text goes along with a job. This many characters hold some 2000 distinct gates.
_LONGEST = 100_000


def intended_gates(compiler: Compiler, preparation: Preparation, target: Any) -> str:
    """Return the routed preparation as text, with the measured qubits first, or else nothing.

    A preparation that is the target circuit with faults put in is measured against that circuit.
    """
    text, measured = "", compiler.readout_qubits
    with suppress(ValueError):
        if _is_faulty_copy(compiler, preparation, target):
            gates, measured = list(preparing_gates(target, "It")), tuple(range(len(measured)))
        else:
            gates = list(gates_of(compiler.routed, "It"))
        used = dict.fromkeys([*measured, *(qubit for _, on in gates for qubit in on)])
        place = {qubit: index for index, qubit in enumerate(used)}
        text = packed(Gates(len(used), [(m, tuple(place[q] for q in on)) for m, on in gates]))
    return text if len(text) <= _LONGEST else ""


def _is_faulty_copy(compiler: Compiler, preparation: Preparation, target: Any) -> bool:
    """Return whether a user's target is another circuit, with no more gates on the same pairs."""
    if not is_circuit(target) or MEASURED_KEY in target.metadata or target == preparation.circuit:
        return False
    ran = _pairs(compiler.routed, compiler.readout_qubits)
    wanted = _pairs(target, range(target.num_qubits))
    is_unmoved = compiler.readout_qubits == tuple(preparation.measured_physical_qubits)
    return is_unmoved and ran.keys() == wanted.keys() and ran >= wanted


def _pairs(circuit: QuantumCircuit, qubits: Iterable[int]) -> Counter[frozenset[int]]:
    place = {circuit.qubits[qubit]: index for index, qubit in enumerate(qubits)}
    gates = [each.qubits for each in circuit.data if each.name != "barrier"]
    return Counter(
        frozenset(map(place.__getitem__, on))
        for on in gates
        if len(on) == 2 and place.keys() >= set(on)
    )
