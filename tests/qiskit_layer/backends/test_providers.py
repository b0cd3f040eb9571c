"""Other providers' real clients, offline. ``make test-providers`` installs each and names it."""

import os
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector
from qiskit_experiments.framework import ExperimentData

from qiskit_sgqsl import AdaptiveParallelExperiment, fit_data
from qiskit_sgqsl._qiskit.backends import outages
from tests import offline_providers
from tests.helpers import finish, infidelity, lopsided_circuit, quiet, row, state_of

NAME = os.environ.get("PROVIDER")
pytestmark = pytest.mark.skipif(NAME is None, reason="needs make test-providers")
CIRCUIT = QuantumCircuit(2, 2).compose(lopsided_circuit(2))
# On IQM's fake only the centre, qubit 2, is coupled to the others.
OPTIONS = {
    "copies": 12_000,
    "iterations": 2,
    "readout_mitigation": "auto",
    "physical_qubits": [2, 1],
}
LIMIT = 0.25 if NAME == "iqm" else 0.03


def only(name):
    return pytest.mark.skipif(name != NAME, reason=f"for {name}")


@pytest.fixture
def backend():
    return getattr(offline_providers, NAME)()


def logged(backend, monkeypatch):
    """The circuits of each job."""
    jobs, run = [], backend.run
    monkeypatch.setattr(
        backend,
        "run",
        lambda circuits, **options: jobs.append(circuits) or run(circuits, **options),
    )
    return jobs


@pytest.mark.parametrize("options", [{}, {"reset_error": 0}, {"method": "block"}])
def test_a_whole_run_with_and_without_a_second_reading(options, backend):
    data = finish(quiet(CIRCUIT, **OPTIONS | options), backend)
    assert infidelity(Statevector(CIRCUIT), state_of(data)) < LIMIT
    is_measured = NAME == "iqm" and "reset_error" not in options
    assert ("reset_error" in set(data.analysis_results(dataframe=True).name)) == is_measured
    assert (row(data).assumption is None) == is_measured


def test_components_in_parallel(backend):
    circuits = [QuantumCircuit(1, 1).compose(lopsided_circuit(1, offset)) for offset in (0, 2)]
    chip = [
        quiet(each, **OPTIONS | {"physical_qubits": [1 - q]}) for q, each in enumerate(circuits)
    ]
    states = finish(AdaptiveParallelExperiment(chip), backend).analysis_results(
        "state", dataframe=True
    )
    for circuit, state in zip(circuits, states.value, strict=True):
        assert infidelity(Statevector(circuit), state) < LIMIT


def test_a_checkpoint_resumes_and_the_jobs_alone_give_the_result(backend, monkeypatch, tmp_path):
    jobs = logged(backend, monkeypatch)
    experiment = quiet(CIRCUIT, checkpoint=tmp_path / "run", **OPTIONS)
    first = finish(experiment, backend, callback=lambda estimate: True)
    data = finish(experiment, backend)
    assert len(jobs) == 2
    rebuilt = ExperimentData(experiment=experiment)
    rebuilt.add_data([job.result() for job in first.jobs()[1:] + data.jobs()[1:]])
    if NAME == "braket":
        # Its results have no metadata.
        assert not any(entry.get("metadata") for entry in rebuilt.data())
    else:
        assert np.allclose(fit_data(rebuilt).state, state_of(data))


def pulses(circuit, qubit):
    """The one-qubit gates other than rz that follow the last barrier on a qubit."""
    names = [each.name for each in circuit.data if circuit.qubits[qubit] in each.qubits]
    after = names[::-1][: names[::-1].index("barrier")]
    return len([name for name in after if name not in ("rz", "measure")])


@pytest.mark.parametrize("method", ["product", "block"])
def test_a_basis_change_is_as_short_as_the_providers_own_and_the_preparation_stays(
    method, backend, monkeypatch
):
    preparation = QuantumCircuit(2)
    preparation.rx(0.3, 0)
    preparation.rx(0.4, 0)
    jobs = logged(backend, monkeypatch)
    experiment = quiet(preparation, method=method, **OPTIONS)
    finish(experiment, backend)
    reference = QuantumCircuit(2, 2)
    reference.barrier()
    if method == "block":
        reference.unitary(
            np.linalg.qr(np.arange(16.0).reshape(4, 4) ** (1 + 1j) + np.eye(4))[0], [0, 1]
        )
    reference.u(0.3, 0.4, 0.5, [0, 1])
    reference.measure([0, 1], [0, 1])
    own = transpile(
        reference, backend, initial_layout=[2, 1], optimization_level=2, seed_transpiler=1
    )
    ours = jobs[-1][-1]
    assert pulses(ours, 2) <= pulses(own, 2)
    before = [each.name for each in ours.data[: [each.name for each in ours.data].index("barrier")]]
    # AQT's plugin merges gates at every level.
    assert NAME == "aqt" or len(before) >= 2


@only("iqm")
@pytest.mark.parametrize("name", ["IQMFakeDeneb", "IQMFakeGarnet"])
def test_a_resonator_and_a_lattice(name):
    data = finish(
        quiet(CIRCUIT, **OPTIONS | {"physical_qubits": [0, 1]}), offline_providers.iqm(name)
    )
    assert infidelity(Statevector(CIRCUIT), state_of(data)) < 0.25


@only("iqm")
def test_a_time_slot_is_an_option_and_a_seed_is_not(backend):
    with warnings.catch_warnings(action="error", category=UserWarning):
        finish(quiet(CIRCUIT, **OPTIONS), backend, use_timeslot=True)
    with pytest.warns(UserWarning, match="seed_simulator.*nothing"):
        finish(quiet(CIRCUIT, **OPTIONS), backend, seed_simulator=1)


@only("iqm")
@pytest.mark.parametrize(
    ("status", "is_outage"), [(429, True), (500, True), (503, True), (404, False), (401, False)]
)
def test_errors_with_no_status_of_their_own(status, is_outage):
    from iqm.station_control.interface.errors import map_from_status_code_to_error

    error = map_from_status_code_to_error(status)("from the server")
    assert (outages.is_outage(error), outages.is_not_found(error)) == (is_outage, status == 404)


@only("ionq")
@pytest.mark.parametrize("qubits", [2, 6, 12])
def test_the_metadata_stay_below_the_cap_and_shots_are_not_split(qubits, backend):
    experiment = quiet(lopsided_circuit(qubits), copies=None, readout_mitigation="auto")
    assert experiment.job_info(backend)["Total number of circuits in the experiment"] < 2500
    finish(experiment, backend, analysis=None)
    assert max(backend.header_sizes) < 40_000


@only("ionq")
def test_native_gates():
    data = finish(quiet(CIRCUIT, **OPTIONS), offline_providers.ionq("native"))
    assert infidelity(Statevector(CIRCUIT), state_of(data)) < LIMIT
