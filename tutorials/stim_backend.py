"""A backend on stim, which runs the Clifford circuits of a whole chip under Pauli noise."""

from collections import Counter
from functools import cache
from types import SimpleNamespace

import numpy as np
import stim
from qiskit.circuit.library import UGate
from qiskit.providers import BackendV2, JobStatus, Options
from qiskit.result import Result
from qiskit.transpiler import Target


class StimBackend(BackendV2):
    """A chip whose CZ gates depolarise, whose qubits do so after the preparation, and misread.

    Args:
        coupling_map: Its layout.
        errors: The chance of an error for each pair in rising order, and for each ``(qubit,)``.
        misread: The chance that a reading is wrong.
    """

    max_circuits, simulator, target = None, True, None

    def __init__(self, coupling_map, errors, misread):
        super().__init__(name="stim")
        self.target = Target.from_configuration(
            ["u", "cz", "measure", "reset"], coupling_map=coupling_map
        )
        self._errors, self._misread, self._rng = errors, misread, np.random.default_rng(0)

    @classmethod
    def _default_options(cls):
        return Options(shots=1000)

    def run(self, circuits, shots, **_):
        """Run some circuits, and return their finished job."""
        name = str(self._rng.integers(2**31))
        results = [self._run(each, shots) for each in circuits]
        result = Result.from_dict({"job_id": name, "success": True, "results": results})
        return SimpleNamespace(
            job_id=lambda: name, status=lambda: JobStatus.DONE, result=lambda: result
        )

    def _run(self, circuit, shots):
        lines, clbits, places = [], [], {bit: at for at, bit in enumerate(circuit.qubits)}
        for gate in circuit.data:
            on = [places[qubit] for qubit in gate.qubits]
            if gate.name == "u":
                lines.append(_one_qubit_gates(*gate.params).replace("0", str(on[0])))
            elif gate.name == "cz":
                lines += [
                    f"{name} {on[0]} {on[1]}"
                    for name in ("CZ", f"DEPOLARIZE2({self._errors[min(on), max(on)]})")
                ]
            elif gate.name == "barrier" and not clbits:
                lines += [f"DEPOLARIZE1({self._errors[qubit,]}) {qubit}" for qubit in on]
            elif gate.name == "measure":
                lines.append(f"M({self._misread}) {on[0]}")
                clbits.append(circuit.find_bit(gate.clbits[0]).index)
        sampler = stim.Circuit("\n".join(lines)).compile_sampler(
            seed=int(self._rng.integers(2**31))
        )
        packed = np.packbits(
            sampler.sample(shots)[:, np.argsort(clbits)], axis=1, bitorder="little"
        )
        counts = Counter(f"0x{row[::-1].tobytes().hex()}" for row in packed)
        return {"shots": shots, "success": True, "data": {"counts": counts}}


@cache
def _one_qubit_gates(*angles):
    return str(
        stim.Tableau.from_unitary_matrix(UGate(*angles).to_matrix(), endian="little").to_circuit()
    )
