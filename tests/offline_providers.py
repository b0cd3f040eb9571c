"""Each provider's real backend, with no service behind it."""

import tests.network_guard  # noqa: F401  # isort: skip

import json
from unittest import mock

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator


def braket():
    from qiskit_braket_provider import BraketLocalBackend

    return BraketLocalBackend()


def iqm(name="IQMFakeAdonis"):
    from iqm import qiskit_iqm
    from iqm.qiskit_iqm.fake_backends import fake_garnet

    return (getattr(qiskit_iqm, name, None) or getattr(fake_garnet, name))()


def aqt():
    from qiskit_aqt_provider import AQTProvider

    return AQTProvider().offline.ideal()


def ionq(gateset="qis"):
    """IonQ's simulator. A job is packed as for its service, and then runs on Aer."""
    from qiskit_ionq import IonQProvider, helpers, ionq_backend

    with mock.patch.object(ionq_backend, "get_n_qubits", lambda *_, **__: 29):
        provider = IonQProvider("plainly-fake-token", url="http://127.0.0.1:9")
        backend = provider.get_backend("ionq_simulator", gateset=gateset)
    backend.header_sizes = []

    def run(circuits, shots, **options):
        payload = json.loads(helpers.qiskit_to_ionq(circuits, backend, {"shots": shots}))
        backend.header_sizes.append(len(payload["metadata"]["qiskit_header"]))
        return AerSimulator().run(list(map(_with_plain_gates, circuits)), shots=shots)

    backend.run = run
    return backend


def _with_plain_gates(circuit):
    plain = QuantumCircuit.copy_empty_like(circuit)
    for each in circuit.data:
        if each.name in ("gpi", "gpi2", "ms", "zz"):
            plain.unitary(each.operation.to_matrix(), each.qubits)
        else:
            plain.append(each)
    return plain
