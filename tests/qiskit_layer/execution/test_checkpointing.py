import json
import logging
import shutil

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RXGate, SGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_sgqsl import AdaptiveBatchExperiment, AdaptiveParallelExperiment, SGQSLExperiment
from qiskit_sgqsl._qiskit.circuits.fingerprint import digest
from qiskit_sgqsl._qiskit.execution.checkpointing import RunCheckpoint
from tests.helpers import WatchedBackend, finish, lopsided_circuit, quiet, row, state_of
from tests.test_stored_formats import FIXTURES, bell, relaxing_qubit

STATE = np.array([[0.7, 0.2j], [-0.2j, 0.3]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"copies": 10_000}, {"copies": 100_000}),
        ({"copies": 10_000, "iterations": 2}, {"copies": 15_000, "iterations": 2}),
        ({"copies": 10_000, "callback": lambda estimate: True}, {"copies": 50_000}),
        ({"copies": 10_000}, {"copies": None}),
    ],
)
def test_more_copies_continue_a_run(first, second, path):
    backend = WatchedBackend()
    finish(quiet(STATE, checkpoint=path, **first), backend)
    total = second["copies"] or 100_000
    left = quiet(STATE, checkpoint=path, **second).job_info(backend)["Total number of shots"]
    spent = backend.shots_spent
    for _ in range(2):
        data = finish(quiet(STATE, checkpoint=path, **second), backend)
        assert 0.95 * total <= row(data).copies == backend.shots_spent == spent + left <= total
        assert row(data).complete
    with pytest.raises(ValueError, match="only with more copies"):
        quiet(STATE, checkpoint=path, copies=9000).run(backend)


@pytest.mark.parametrize("method", ["block", "sequential"])
def test_a_tighter_target_continues_a_run(method, path):
    backend, spent = WatchedBackend(), []
    for target in (1e-2, 5e-4):
        options = {"method": method, "copies": 1e5, "target_infidelity": target}
        data = finish(quiet(STATE, checkpoint=path, **options), backend)
        assert row(data, "expected_infidelity").value < target
        assert (row(data).copies, row(data).stop_reason) == (
            backend.shots_spent,
            "target_infidelity",
        )
        spent.append(backend.shots_spent)
    assert spent[0] < spent[1]


def test_a_version_1_run_can_be_given_more_copies(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_noisy_v1.jsonl", tmp_path)
    data = finish(SGQSLExperiment(bell(), checkpoint=path, copies=120_000), FakeManilaV2())
    assert (row(data).readout_mitigation, row(data).iterations) == (False, 7)
    assert 119_000 < row(data).copies <= 120_000


def test_a_result_from_the_file_says_so(path, caplog):
    for _ in range(2):
        assert not caplog.records
        finish(quiet(STATE, checkpoint=path), AerSimulator(), seed_simulator=1)
    [record] = caplog.records
    assert record.levelno == logging.WARNING
    assert f"from the checkpoint {path}" in record.getMessage()


def test_two_runs_cannot_share_a_checkpoint(path):
    backend = WatchedBackend(fault="running", at=1)
    data = quiet(0, checkpoint=path).run(backend)
    assert backend.reached.wait(60)
    with pytest.raises(OSError, match="in use"):
        quiet(0, checkpoint=path).run(backend)
    backend.release.set()
    assert row(data.block_for_results()).complete
    assert len(backend.calls) == 3


@pytest.mark.parametrize("kind", [AdaptiveParallelExperiment, AdaptiveBatchExperiment])
def test_a_kill_between_the_saves_of_components_changes_nothing(kind, tmp_path, monkeypatch):
    def states(folder, backend):
        folder.mkdir(exist_ok=True)
        components = [
            quiet(lopsided_circuit(1, q), physical_qubits=[q], checkpoint=folder / str(q))
            for q in range(3)
        ]
        data = kind(components).run(backend, seed_simulator=1).block_for_results()
        return [each.data for each in data.analysis_results("state", dataframe=True).value]

    expected, saves, save = states(tmp_path / "a", WatchedBackend()), [], RunCheckpoint.save

    def dies_in_the_second_step(*arguments):
        saves.append(1)
        if len(saves) > 4:
            raise SystemExit
        save(*arguments)

    backend = WatchedBackend()
    with monkeypatch.context() as patch:
        patch.setattr(RunCheckpoint, "save", dies_in_the_second_step)
        states(tmp_path / "b", backend)
    assert np.array_equal(states(tmp_path / "b", backend), expected)
    assert len(backend.calls) == 3


def noisy(error):
    model = NoiseModel(basis_gates=["u"])
    model.add_all_qubit_quantum_error(depolarizing_error(error, 1), "x")
    return AerSimulator(noise_model=model)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"circuit": relaxing_qubit(32, "ns")}, "preparation"),
        ({"error": 0.02}, "noise model"),
        ({"level": 2}, "transpile options"),
    ],
)
def test_whatever_changes_the_state_is_another_experiment(change, difference, path):
    def run(circuit=None, error=0.01, level=0):
        experiment = quiet(circuit or relaxing_qubit(), checkpoint=path, iterations=1)
        experiment.set_transpile_options(optimization_level=level)
        return finish(experiment, noisy(error))

    assert np.array_equal(state_of(run()), state_of(run()))
    with pytest.raises(ValueError, match=f"differs in {difference}"):
        run(**change)


def circuit_with(index):
    circuit = QuantumCircuit(2, 2)
    if index < 4:
        gates = [SGate().inverse(annotated=True), SGate().power(3, annotated=True)]
        gates += [RXGate(angle).power(2, annotated=True) for angle in (1, 2)]
        circuit.append(gates[index], [0])
    elif index < 6:
        circuit.x(0, label=f"noise {index}")
    elif index < 8:
        circuit.add_var("flag", index == 6)
    else:
        with circuit.if_test(expr.logic_not(circuit.clbits[index - 8])):
            circuit.x(0)
    return circuit


def test_equal_circuits_and_no_others_share_a_digest():
    first, second = ([digest(circuit_with(index)) for index in range(10)] for _ in range(2))
    assert first == second
    assert len(set(first)) == 10


def test_an_annotated_operation_runs_with_a_checkpoint(path):
    finish(quiet(circuit_with(2), checkpoint=path, iterations=1), AerSimulator())
    assert json.loads(path.read_text().splitlines()[-1])["counts"]
