"""A job is submitted again only if it is surely gone, whatever the provider's errors look like."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.primitives import StatevectorEstimator
from qiskit_aer import AerSimulator
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import ExperimentData

from qiskit_sgqsl import SGQSLExperiment, fit_data
from qiskit_sgqsl._qiskit.backends import outages
from tests.helpers import WatchedBackend, finish, lopsided_circuit, quiet, state_of


def iqm_error(name):
    return type(name, (Exception,), {"__module__": "exa.common.errors"})("from the server")


class Retrieving(WatchedBackend):
    """Raises some errors before it finds a job."""

    errors = ()

    def retrieve_job(self, job_id):
        if error := next(self.errors, None):
            raise error
        return self.jobs[self.job_ids.index(job_id)]


@pytest.mark.parametrize(
    ("errors", "jobs", "ends"),
    [
        ([iqm_error("SystemUnavailableError")] * 8, 2, True),
        ([iqm_error("RateLimitError")] * 8, 2, True),
        ([RuntimeError("garbled")] * 2, 2, True),
        ([RuntimeError("garbled")] * 50, 2, False),
        ([iqm_error("AuthenticationError")], 2, False),
        ([iqm_error("NotFoundError")], 3, True),
    ],
)
def test_a_job_in_flight_is_paid_again_only_if_it_is_not_found(
    errors, jobs, ends, monkeypatch, tmp_path
):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 1e-4)
    backend = Retrieving(fault="interrupt", at=1)
    experiment = quiet(0, iterations=2, checkpoint=tmp_path / "run")
    experiment.run(backend).block_for_results()
    backend.errors = iter(errors)
    message = experiment.run(backend).block_for_results().errors()
    assert len(backend.calls) == jobs
    assert not message if ends else f"Job {backend.job_ids[1]} could not be fetched" in message


@pytest.mark.parametrize("qubits", [5, 9])
def test_a_large_request_is_derived_again_from_the_jobs(qubits):
    backend = WatchedBackend()
    experiment = quiet(lopsided_circuit(qubits), copies=6e4, iterations=2, method="product")
    data = finish(experiment, backend)
    assert max(len(str(each.metadata)) for each in backend.circuits) < 1500
    rebuilt = ExperimentData(experiment=experiment)
    rebuilt.add_data([job.result() for job in backend.jobs])
    assert np.array_equal(fit_data(rebuilt).state, state_of(data))
    assert "request" in rebuilt.data(0)["metadata"]
    del rebuilt.data(0)["metadata"]["request"]
    rebuilt.data(0)["metadata"]["digest"][1] += 0.1
    with pytest.raises(AnalysisError, match="cannot be derived again"):
        fit_data(rebuilt.copy())


def test_an_estimator_is_refused_in_run():
    with pytest.raises(TypeError, match=r"V2 sampler.*StatevectorEstimator"):
        quiet(0).run(AerSimulator(), sampler=StatevectorEstimator())


def test_any_kind_of_final_measurement_warns():
    circuit = QuantumCircuit(1, 1)
    circuit.append(Instruction("measure_2", 1, 1, []), [0], [0])
    with pytest.warns(UserWarning, match="ends with a measurement"):
        SGQSLExperiment(circuit)


def test_an_option_that_run_names_is_not_said_to_do_nothing():
    class Queued(WatchedBackend):
        def run(self, circuits, queue=None, **options):
            return super().run(circuits, **options)

    with warnings.catch_warnings(action="error", category=UserWarning):
        finish(quiet(0, iterations=1), Queued(), queue="fast")
