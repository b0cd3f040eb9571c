"""The user knows the cost, and hears of trouble."""

import logging
import warnings

import numpy as np
import pytest
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_sgqsl import (
    AdaptiveBatchExperiment,
    AdaptiveParallelExperiment,
    Learner,
    SGQSLExperiment,
)
from qiskit_sgqsl._qiskit.execution import stock_composite
from qiskit_sgqsl._qiskit.experiment_data import _log_bad_components
from tests.helpers import WatchedBackend, finish, lopsided_circuit, quiet, row
from tests.test_stored_formats import relaxing_qubit

SHOTS, SECONDS = "Total number of shots", "Estimated QPU seconds"


def troubles(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


def test_job_info_counts_every_shot():
    backend = WatchedBackend(max_shots=300)
    composite = AdaptiveParallelExperiment([quiet(0), quiet(1), quiet(2, copies=3000)])
    info = composite.job_info(backend)
    finish(composite, backend)
    assert (info[SHOTS], info[SECONDS]) == (backend.shots_spent, None)
    capped = quiet(0, copies=1e6, target_infidelity=1e-3).job_info(AerSimulator())
    assert capped[SHOTS] == pytest.approx(1e6, rel=1e-3)


@pytest.mark.parametrize(("options", "pause"), [({}, 250e-6), ({"rep_delay": 400e-6}, 400e-6)])
def test_the_qpu_time_follows_ibms_model(options, pause):
    backend, experiment = FakeManilaV2(), SGQSLExperiment(relaxing_qubit(100, "us"))
    experiment.set_run_options(**options)
    length = 100e-6 + backend.target["measure"][0,].duration + 3 * backend.target["x"][0,].duration
    info = experiment.job_info(backend)
    assert info[SECONDS] == pytest.approx(3 * 2 + info[SHOTS] * (pause + length), rel=1e-3)


@pytest.mark.parametrize(
    ("route", "options", "message"),
    [
        (
            lambda: {"backend": AerSimulator()},
            {"shots": 100},
            "StateTomography would spend 300.*copies=",
        ),
        (lambda: {"backend": AerSimulator()}, {"shot": 100}, r"\['shot'\]"),
        (lambda: {"backend": AerSimulator()}, {"job_tags": ["x"]}, "job_tags"),
        (lambda: {"sampler": SamplerV2(AerSimulator())}, {"memory": True}, "memory"),
    ],
)
def test_a_surprise_is_announced_before_any_job(route, options, message):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=message):
        SGQSLExperiment(0).run(**route(), **options)


def test_a_plain_run_is_silent(caplog):
    with warnings.catch_warnings(action="error", category=UserWarning):
        finish(quiet(lopsided_circuit(1)), AerSimulator(), shots=100, seed_simulator=1, memory=True)
    assert not troubles(caplog)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copies": 1e12}, "jobs, and the limit is 50,000"),
        ({"copies": 1e18}, "circuits, and the limit"),
        ({"method": "sequential", "iterations": 1e7}, "iterations, and the limit"),
        ({"method": "sequential", "iterations": 1e6}, "jobs, and the limit"),
        ({"copies": 1e7, "shots": 2}, "circuits, and the limit"),
    ],
)
def test_a_run_past_the_limits_is_refused(options, message):
    backend = WatchedBackend()
    with pytest.raises(ValueError, match=message):
        SGQSLExperiment(0).run(backend, **options)
    assert not backend.calls


@pytest.mark.parametrize("method", ["block", "sequential"])
def test_a_learner_has_limits_too(method):
    with pytest.raises(ValueError, match="the limit is"):
        Learner(2, method, copies=1e12, shots=10)


def test_a_callback_with_a_typo_is_logged_once(caplog):
    quiet(0, callback=lambda estimate: estimate.purty).run(AerSimulator()).block_for_results()
    [message] = troubles(caplog)
    assert "purty" in message


@pytest.mark.parametrize(("answer", "iterations"), [(17, 4), ("yes", 4), (np.True_, 1), (True, 1)])
def test_only_true_stops_a_run(answer, iterations):
    data = finish(quiet(0, callback=lambda estimate: answer), AerSimulator())
    assert row(data).iterations == iterations


@pytest.mark.parametrize("components", [0, 3])
def test_bad_results_are_logged_once(components, caplog):
    chip = [quiet(qubit, iterations=1) for qubit in range(components)]
    finish(AdaptiveBatchExperiment(chip) if chip else quiet(0, iterations=1), FakeManilaV2())
    [message] = troubles(caplog)
    assert "Readout error is not mitigated" in message
    assert not components or "Q0, Q1, Q2" in message


def test_a_bad_chip_without_a_leading_vector_is_logged(caplog):
    data, shared = ExperimentData(), {"quality": "bad", "complete": True, "reason": "It drifts."}
    for _ in range(2):
        data.add_analysis_results(name="reduced_state", components=["Q0", "Q1"], **shared)
    _log_bad_components(data)
    assert troubles(caplog) == ["The results for Q0+Q1 have bad quality. For Q0+Q1: It drifts."]


@pytest.mark.parametrize("at", [0, 1])
def test_one_failure_in_a_large_composite_is_one_message(at, caplog):
    backend = WatchedBackend(AerSimulator(method="matrix_product_state"), fault="failed", at=at)
    chip = AdaptiveParallelExperiment([quiet(qubit, copies=300) for qubit in range(20)])
    errors = chip.run(backend).block_for_results().errors()
    [message] = troubles(caplog)
    assert "fridge" in message
    assert errors.count("The run failed") == 1
    assert "Analysis" not in errors


def test_the_timeout_of_a_framework_composite_is_for_the_whole(monkeypatch):
    backend = WatchedBackend()

    class Clock:
        """Each job takes 40 seconds."""

        @staticmethod
        def monotonic():
            return 40 * len(backend.calls)

    monkeypatch.setattr(stock_composite, "time", Clock)
    with pytest.raises(QiskitError, match="timed out"):
        BatchExperiment([quiet(0), quiet(1)]).run(backend, backend_run=True, timeout=100)
    assert len(backend.calls) == 3
