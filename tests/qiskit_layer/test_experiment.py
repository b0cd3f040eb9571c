import sys

import numpy as np
import pytest
from qiskit.exceptions import QiskitError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_sgqsl import AdaptiveBatchExperiment, SGQSLAnalysis, SGQSLExperiment
from qiskit_sgqsl._core.progress import progress_bar
from qiskit_sgqsl._qiskit import analysis
from tests.helpers import WatchedBackend, finish, infidelity, lopsided_circuit, quiet, row, state_of

JOBS, CIRCUITS = "Total number of jobs", "Total number of circuits in the experiment"


def gate_names(circuit):
    return [each.name for each in circuit.data if each.name not in ("barrier", "measure")]


def test_the_papers_circuits_one_job_an_iteration():
    backend = WatchedBackend()
    experiment = quiet(0, backend, method="sequential", iterations=5, copies=None, rank=2)
    assert [gate_names(each) for each in experiment.circuits()] == [[], ["h"], ["sdg", "h"]]
    assert not backend.calls
    data = finish(experiment, shots=100)
    assert [gate_names(each) for each in backend.circuits] == [
        [],
        ["h"],
        ["sdg", "h"],
        *[["u"]] * 20,
    ]
    assert len(backend.calls) == 11
    assert (row(data).copies, row(data).iterations) == (backend.shots_spent, 5) == (2300, 5)


def test_product_measures_with_u_gates_only():
    backend = WatchedBackend()
    finish(quiet([0, 1, 2], method="product"), backend)
    assert {name for circuit in backend.circuits for name in gate_names(circuit)} == {"u"}


@pytest.mark.parametrize("method", ["sequential", "block", "product"])
@pytest.mark.parametrize("limits", [{}, {"max_circuits": 5, "max_shots": 300}])
def test_job_info_and_the_budget_are_true_within_the_backends_limits(method, limits):
    backend = WatchedBackend(**limits)
    experiment = quiet(
        lopsided_circuit(2), method=method, iterations=3, rank=4, readout_mitigation=True
    )
    info = experiment.job_info(backend)
    assert not backend.calls
    data = finish(experiment, backend)
    assert (info[JOBS], info[CIRCUITS]) == (len(backend.calls), len(backend.circuits))
    assert 18_000 <= backend.shots_spent == row(data).copies <= 20_000
    assert max(len(circuits) for circuits, _ in backend.calls) <= limits.get("max_circuits", 99)
    assert max(options["shots"] for _, options in backend.calls) <= limits.get("max_shots", 9999)
    assert {job for each in data.data() for job in each["metadata"]["job_ids"]} == set(
        backend.job_ids
    )


def test_job_info_bounds_a_run_with_a_stop_rule():
    backend, experiment = WatchedBackend(), quiet(0, copies=1e6, target_infidelity=1e-3)
    info, data = experiment.job_info(backend), finish(experiment, backend)
    assert len(backend.calls) <= min(info[JOBS], 8)
    assert len(backend.circuits) <= info[CIRCUITS]
    assert (row(data).stop_reason, row(data).complete) == ("target_infidelity", True)
    assert row(data, "expected_infidelity").value < 1e-3
    assert row(data).copies < 30_000


def test_no_job_exceeds_ten_million_executions():
    assert SGQSLExperiment(0, copies=45e6, iterations=1).job_info(AerSimulator())[JOBS] == 5


def test_run_returns_at_once_and_reports_its_status():
    backend = WatchedBackend(fault="running", at=2)
    data = quiet(0).run(backend)
    assert backend.reached.wait(60)
    assert data.status().name == "RUNNING"
    assert {each["metadata"]["iteration"] for each in data.data()} == {0, 1}
    backend.release.set()
    assert data.block_for_results().status().name == "DONE"


def test_seeds_repeat_a_run_and_the_target_does_not_steer():
    def state(seed, seed_simulator, **options):
        experiment = quiet(lopsided_circuit(2), seed=seed, iterations=3, **options)
        return state_of(finish(experiment, AerSimulator(), seed_simulator=seed_simulator))

    assert np.array_equal(state(1, 0), state(1, 0, target=[0, 1, 0, 0]))
    assert not np.allclose(state(1, 0), state(2, 0))
    assert not np.allclose(state(1, 0), state(1, 1))


def noisy_simulator():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
    return AerSimulator(noise_model=model)


def device_with_gate_error(error):
    backend = GenericBackendV2(2, seed=1)
    for properties in backend.target["cx"].values():
        properties.error = error
    return backend


@pytest.mark.parametrize(
    ("qubits", "backend", "method"),
    [
        (1, FakeManilaV2, "block"),
        (2, FakeManilaV2, "product"),
        (2, AerSimulator, "block"),
        (2, noisy_simulator, "product"),
        (2, lambda: AerSimulator(noise_model=NoiseModel()), "block"),
        (2, lambda: GenericBackendV2(2, noise_info=False, seed=1), "product"),
        (2, lambda: device_with_gate_error(0.0), "block"),
        (2, lambda: device_with_gate_error(1e-3), "product"),
    ],
)
def test_auto_chooses_by_the_gate_error(qubits, backend, method):
    assert row(finish(quiet(range(qubits), iterations=1), backend())).method == method


def test_a_noise_model_among_the_run_options_counts_as_noise():
    model = noisy_simulator().options.noise_model
    data = finish(quiet(lopsided_circuit(2)), AerSimulator(), noise_model=model)
    assert row(data).method == "product"
    assert row(data, "purity").value.nominal_value < 0.999


def test_experiment_options_can_be_set_later_or_given_to_run():
    experiment = quiet(0)
    experiment.set_experiment_options(method="sequential", iterations=2, step_size=0.5)
    data = finish(experiment, AerSimulator(), copies=1100)
    assert (row(data).method, row(data).copies) == ("sequential", 1100)
    assert experiment.experiment_options.copies == 20_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "method must be"),
        ({"copies": 2}, "minimum is 6"),
        ({"copies": 10.5}, "copies must be"),
        ({"iterations": 0}, "iterations must be"),
        ({"rank": 3}, "rank must be"),
        ({"target_infidelity": -1}, "target_infidelity must be"),
        ({"checkpoint": 3}, "checkpoint must be a path"),
        ({"callback": "print"}, "callback must be callable"),
        ({"readout_mitigation": np.eye(4)}, "2×2"),
    ],
)
def test_bad_options_are_refused_by_the_constructor(options, message):
    with pytest.raises(ValueError, match=message):
        SGQSLExperiment(0, **options)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (5, {}, "no qubit 5"),
        ([0, 1], {"copies": 30, "method": "product"}, "minimum is 36"),
        (0, {"shots": 0}, "shots must be"),
        (0, {"shots": 9000}, "minimum is 27000"),
        (0, {"meas_level": 1}, "level 2"),
        (0, {"seed_simulator": 0.5}, "seed_simulator must be"),
        (0, {"timeout": -1}, "timeout must be"),
        (0, {"epsilon": 3}, "epsilon must be"),
        (0, {"backend_run": False, "noise_model": NoiseModel()}, "noise_model does not reach"),
    ],
)
def test_bad_runs_are_refused_before_any_job(system, options, message):
    backend = WatchedBackend(GenericBackendV2(5, seed=1))
    with pytest.raises(ValueError, match=message):
        quiet(system).run(backend, **options)
    assert not backend.calls


def test_a_missing_or_wrong_backend_is_named():
    with pytest.raises(QiskitError, match="no backend"):
        quiet(0).run()
    with pytest.raises(TypeError, match="sampler="):
        quiet(0).run(SamplerV2(AerSimulator()))
    with pytest.raises(TypeError, match="backend must be"):
        SGQSLExperiment(0, 1)


def test_analysis_options_that_cannot_work_cost_no_shot():
    backend, experiment = WatchedBackend(), quiet(0)
    experiment.analysis.set_options(target=Statevector.from_label("00"))
    with pytest.raises(ValueError, match="dimension 2"):
        experiment.run(backend)
    assert not backend.calls


def test_a_callback_sees_each_estimate_and_may_stop():
    seen, backend = [], WatchedBackend()

    def callback(estimate):
        seen.append((estimate.copies, infidelity([1, 0], estimate.state)))
        return len(seen) == 2

    data = finish(quiet(0, callback=callback), backend)
    assert len(backend.calls) == row(data).iterations == 2
    assert (row(data).stop_reason, row(data).copies) == ("callback", seen[-1][0])
    assert seen[-1][1] < 0.02


@pytest.mark.parametrize(("progress", "is_shown"), [(True, True), (False, False), (None, False)])
def test_the_progress_bar_is_quiet_unless_asked_or_interactive(progress, is_shown, capsys):
    finish(quiet(0, progress=progress), AerSimulator())
    assert ("100%" in capsys.readouterr().err) == is_shown


@pytest.mark.parametrize("progress", [None, False])
@pytest.mark.parametrize("way", ["alone", "with another analysis", "in a composite"])
def test_progress_false_hides_the_bars_of_fits_too(progress, way, monkeypatch):
    hidden, result_rows = [], analysis.result_rows

    def look(_=None):
        with progress_bar("Fitting") as bar:
            hidden.append(bar.disable)

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(analysis, "result_rows", lambda *args: look() or result_rows(*args))
    experiment = quiet(0, progress=progress, iterations=1, callback=look)
    if way == "in a composite":
        experiment = AdaptiveBatchExperiment([experiment])
    own = SGQSLAnalysis() if way == "with another analysis" else "default"
    finish(experiment, AerSimulator(), analysis=own)
    look()
    # On the run's thread, in the analysis, and afterwards.
    assert hidden == [progress is False, progress is False, False]


def test_sixteen_experiments_at_once():
    states = [DensityMatrix(lopsided_circuit(1, offset=0.2 * index)) for index in range(16)]
    backend = AerSimulator()
    running = [quiet(state, iterations=3).run(backend, timeout=200) for state in states]
    for state, data in zip(states, running, strict=True):
        assert data.block_for_results(timeout=200).status().name == "DONE"
        assert infidelity(state, state_of(data)) < 3e-3
