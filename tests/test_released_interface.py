"""What programs written against a release rely on. Entries may be added, and never taken out."""

import inspect

import pytest
from qiskit_aer import AerSimulator

import qiskit_sgqsl
from qiskit_sgqsl import SGQSLAnalysis, SGQSLExperiment
from tests.helpers import finish, row

GAINS = {
    "step_size": 1.0,
    "step_decay": 0.602,
    "perturbation_size": 0.1,
    "perturbation_decay": 0.101,
    "epsilon": 1e-4,
}
LEARNING = dict.fromkeys(["copies", "iterations", "rank", "seed", "target_infidelity"])
EXPERIMENT = LEARNING | dict.fromkeys(["checkpoint", "callback", "progress"])
# The default mitigation was False in 0.1.0; the changelog says how to get that back.
EXPERIMENT |= {"method": "auto", "readout_mitigation": "auto", "reset_error": "auto"}
COMPOSITE = {"backend": None, "flatten_results": True, "analysis": None, "experiment_type": None}
RUN = {"backend": None, "sampler": None, "analysis": "default"}
RUN |= {"timeout": None, "backend_run": None}
# The arguments that may be given by position, in order, and those that need their keyword.
# An ellipsis marks one that had no default.
SIGNATURES = {
    "SGQSLExperiment": (
        {"system": ..., "backend": None, "physical_qubits": None},
        EXPERIMENT
        | {"measurement_indices": None, "target": "default", "circuit": None, "analysis": "default"}
        | {"conditional_circuit_clbits": False, "measurement_basis": None, "basis_indices": None},
    ),
    "SGQSLExperiment.run": (RUN, {}),
    "SGQSLExperiment.job_info": ({"backend": None}, {}),
    "SGQSLExperiment.circuits": ({}, {}),
    "SGQSLExperiment.config": ({}, {}),
    "SGQSLAnalysis": ({}, {}),
    "AdaptiveBatchExperiment": ({"experiments": ..., **COMPOSITE}, {}),
    "AdaptiveBatchExperiment.run": (RUN, {}),
    "AdaptiveParallelExperiment": ({"experiments": ..., **COMPOSITE}, {}),
    "AdaptiveParallelExperiment.run": (RUN, {}),
    "Learner": (
        {"dim": ..., "method": "auto"},
        LEARNING | GAINS | {"shots": None, "readout_mitigation": False, "reset_error": 0},
    ),
    "Learner.ask": ({}, {}),
    "Learner.tell": ({"counts": ...}, {}),
    "Learner.estimate": ({"estimator": "likelihood"}, {"normalization": "sum"}),
    "Learner.save": ({"path": ...}, {}),
    "Learner.load": ({"path": ...}, {}),
    "Estimate.fidelity": ({"target": ...}, {}),
    "Estimate.expectation": ({"observable": ...}, {}),
    "Estimate.evaluate": ({"function": ...}, {}),
    "fit_counts": ({"counts": ..., "calibration": None}, {"rank": None, "reset_error": 0}),
    "fit_bases": (
        {"rotations": ..., "counts": ..., "calibration": None},
        {"rank": None, "reset_error": 0},
    ),
    "fit_data": ({"data": ...}, {"outcome": None, "component": None}),
    "Estimate.reduced": ({"qubits": ...}, {}),
    "Estimate.save": ({"path": ...}, {}),
    "Estimate.load": ({"path": ...}, {}),
    "fit_projectors": (
        {"projectors": ..., "counts": ...},
        dict.fromkeys(["exposure", "background", "rank"]),
    ),
    "purification_circuit": ({"state": ...}, {}),
}


@pytest.mark.parametrize("path", SIGNATURES)
def test_released_calls_still_bind_with_the_same_defaults(path):
    function = qiskit_sgqsl
    for name in path.split("."):
        function = getattr(function, name)
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    positional, keywords = SIGNATURES[path]
    by_position = [
        name for name, each in parameters.items() if each.kind == each.POSITIONAL_OR_KEYWORD
    ]
    assert by_position[: len(positional)] == list(positional)
    for name, default in (positional | keywords).items():
        assert default is ... or parameters[name].default == default, name
    for name in parameters.keys() - (positional | keywords).keys():
        added = parameters[name]
        assert added.default is not added.empty or added.kind == added.VAR_KEYWORD, name


def test_released_attributes():
    learner = qiskit_sgqsl.Learner(2, iterations=1)
    setting = learner.ask()[0]
    assert isinstance(setting, qiskit_sgqsl.Setting)
    assert (setting.basis.shape, setting.shots, setting.prepared) == ((2, 2), 33_333, None)
    assert setting.factors.shape == (1, 2, 2)
    learner.tell([[60, 40]] * 3)
    assert learner.done
    names = "state eigenvalues eigenvectors rank purity expected_infidelity chisq quality reason"
    assert all(hasattr(learner.estimate(), name) for name in [*names.split(), "copies"])


def test_released_options():
    options = vars(SGQSLExperiment(0).experiment_options)
    assert options.items() >= (EXPERIMENT | GAINS | {"max_circuits": None}).items()
    analysis = {"estimator": "likelihood", "normalization": "sum", "target": "default"}
    assert vars(SGQSLAnalysis().options).items() >= (analysis | {"plot": True}).items()


def test_released_rows_columns_figures_and_job_info():
    experiment = SGQSLExperiment(0, copies=2000)
    data = finish(experiment, AerSimulator())
    rows = "state state_fidelity expected_infidelity purity eigenvalues eigenvectors rank positive"
    assert list(data.analysis_results(dataframe=True).name[:8]) == rows.split()
    for name in rows.split():
        assert {"chisq", "quality", "reason", "complete"} <= set(row(data, name).index)
    columns = ["method", "estimator", "copies", "iterations", "eigvals", "stop_reason"]
    columns += ["measured_qubits", "readout_mitigation"]
    assert row(data, "state_fidelity").matrix_fidelity > 0.9
    assert row(data)[columns].notna().all()
    figures = ["convergence", "eigenvalues", "density_matrix", "bloch_path"]
    assert all(map(str.endswith, data.figure_names, (f"{each}.svg" for each in figures)))
    assert len(data.figure_names) >= 4
    assert experiment.job_info(AerSimulator()).keys() >= {
        "Total number of circuits in the experiment",
        "Maximum number of circuits per job",
        "Total number of jobs",
        "Total number of shots",
        "Estimated QPU seconds",
    }


def test_released_attributes_rows_and_figures_of_seven_qubits():
    data = finish(SGQSLExperiment(range(7), copies=20_000), AerSimulator())
    rows = "state state_fidelity eigenvalues eigenvectors eigenvector_errors residual_weight"
    assert list(data.analysis_results(dataframe=True).name[:6]) == rows.split()
    assert row(data)[["method", "iterations"]].tolist() == ["product", 1]
    assert row(data).approximation
    assert all(map(str.endswith, data.figure_names, ["eigenvalues.svg", "leading_vector.svg"]))
    estimate = qiskit_sgqsl.fit_data(data)
    assert isinstance(estimate, qiskit_sgqsl.Estimate)
    names = "state eigenvalues eigenvectors eigenvector_errors residual_weight rank chisq quality"
    assert all(hasattr(estimate, name) for name in [*names.split(), "reason", "copies"])
