"""Files written by released versions. Never regenerate them: add new ones beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder

from benchmarks.states import learn
from qiskit_sgqsl import Learner, SGQSLAnalysis, SGQSLExperiment
from tests.helpers import finish, infidelity, row, state_of

FIXTURES = Path(__file__).parent / "fixtures"
STATE = np.array([[0.7, 0.2j], [-0.2j, 0.3]])


def decoded(name):
    return json.loads((FIXTURES / name).read_text(), cls=ExperimentDecoder)


@pytest.mark.parametrize("method", ["block", "product", "sequential"])
def test_a_version_1_learner_opens_whole_and_goes_on(method):
    path = FIXTURES / f"learner_{method}_v1.jsonl"
    entries = [json.loads(line) for line in path.read_text().splitlines()]
    learner = Learner.load(path)
    assert learner.estimate().copies == sum(np.sum(each.get("counts", 0)) for each in entries)
    assert len(learner.ask()) == len(entries[-1]["request"]["settings"])
    estimate = learn(learner, STATE, None).estimate()
    assert 18_000 <= estimate.copies <= 20_000
    assert infidelity(STATE, estimate.state) < 1e-3
    assert estimate.quality == "good"


def test_a_version_1_experiment_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v1.jsonl", tmp_path)
    stored_job = json.loads(Path(path).read_text().splitlines()[2])["job_ids"][0][0]
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    circuit.rx(0.5, 1)
    experiment = SGQSLExperiment(circuit, copies=20_000, iterations=3, checkpoint=path)
    data = finish(experiment, AerSimulator())
    assert data.data(0)["job_id"] == stored_job
    assert row(data, "state_fidelity").value.nominal_value > 0.995


@pytest.mark.parametrize("name", ["data", "stock_composite", "adaptive_composite"])
def test_version_1_experiment_data_open_whole_and_can_be_analysed_and_rerun(name):
    data = decoded(f"{name}_v1.json")
    assert infidelity(STATE, state_of(data)) < 2e-3
    again = data.experiment.analysis.run(data).block_for_results()
    assert infidelity(state_of(data), state_of(again)) < 1e-5
    assert (row(again).copies, row(again).complete) == (row(data).copies, True)
    assert infidelity(STATE, state_of(finish(data.experiment, AerSimulator()))) < 5e-3


def test_a_version_1_analysis_opens():
    analysis = decoded("analysis_v1.json")
    assert (type(analysis), analysis.options.estimator) == (SGQSLAnalysis, "spectral")
