"""Results rebuilt from the backend's jobs alone."""

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import StateTomography
from qiskit_ibm_runtime import SamplerV2

from qiskit_sgqsl import AdaptiveBatchExperiment, AdaptiveParallelExperiment, fit_data
from tests.helpers import WatchedBackend, finish, lopsided_circuit, quiet, row, teleported_circuit


def rebuilt(experiment, jobs):
    data = ExperimentData(experiment=experiment)
    data.add_jobs(jobs)
    return experiment.analysis.run(data).block_for_results()


def states(data):
    return [each.data for each in data.analysis_results("state", dataframe=True).value]


def tree():
    pair = quiet(lopsided_circuit(2), physical_qubits=[1, 2])
    stock = StateTomography(lopsided_circuit(1), physical_qubits=[3])
    return AdaptiveParallelExperiment([quiet(lopsided_circuit(1)), BatchExperiment([pair, stock])])


@pytest.mark.parametrize(
    "build",
    [
        lambda: quiet(lopsided_circuit(2), readout_mitigation=True),
        lambda: quiet(teleported_circuit(), measurement_indices=[1], readout_mitigation=True),
        lambda: quiet(lopsided_circuit(1), method="sequential", iterations=3),
        lambda: quiet(lopsided_circuit(1), target_infidelity=3e-3),
        lambda: AdaptiveBatchExperiment([quiet(lopsided_circuit(1, q)) for q in range(2)]),
        tree,
    ],
)
@pytest.mark.parametrize("uses_sampler", [False, True])
def test_the_jobs_alone_give_the_same_result_in_any_order(build, uses_sampler, rng):
    route = {"backend": WatchedBackend(max_circuits=7, max_shots=400)}
    data = finish(
        build(), **{"sampler": SamplerV2(AerSimulator())} if uses_sampler else route, shots=None
    )
    jobs = data.jobs()
    again = rebuilt(build(), [jobs[index] for index in rng.permutation(len(jobs))])
    assert not again.errors()
    assert len(states(again)) == len(states(data)) > 0
    for ours, theirs in zip(states(data), states(again), strict=True):
        assert np.allclose(ours, theirs, rtol=0, atol=1e-12)
    assert again.analysis_results("state", dataframe=True).complete.iloc[0]


def test_a_missing_job_is_noticed(caplog):
    backend = WatchedBackend()
    finish(quiet(0), backend)
    assert "gaps" in rebuilt(quiet(0), backend.jobs[1:]).errors()
    caplog.clear()
    short = rebuilt(quiet(0), backend.jobs[:-1])
    assert (row(short).complete, fit_data(short).quality) == (False, "bad")
    assert "incomplete" in caplog.text
