"""Amazon Braket's real provider, on its local simulator. ``make test-braket`` installs it."""

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_sgqsl import AdaptiveParallelExperiment
from tests.helpers import finish, infidelity, lopsided_circuit, quiet, state_of

provider = pytest.importorskip("qiskit_braket_provider")
CIRCUIT = QuantumCircuit(2, 2).compose(lopsided_circuit(2))
OPTIONS = {"copies": 8000, "iterations": 2, "readout_mitigation": "auto"}


@pytest.mark.parametrize("method", ["auto", "block"])
@pytest.mark.parametrize("qubits", [[0, 1], [3, 1]])
def test_unused_classical_bits_shift_nothing(method, qubits):
    experiment = quiet(CIRCUIT, physical_qubits=qubits, method=method, **OPTIONS)
    data = finish(experiment, provider.BraketLocalBackend())
    assert infidelity(Statevector(CIRCUIT), state_of(data)) < 0.03


def test_components_in_parallel():
    circuits = [QuantumCircuit(1, 1).compose(lopsided_circuit(1, offset)) for offset in (0, 2)]
    chip = [quiet(each, physical_qubits=[1 - q], **OPTIONS) for q, each in enumerate(circuits)]
    data = finish(AdaptiveParallelExperiment(chip), provider.BraketLocalBackend())
    for circuit, state in zip(
        circuits, data.analysis_results("state", dataframe=True).value, strict=True
    ):
        assert infidelity(Statevector(circuit), state) < 0.02
