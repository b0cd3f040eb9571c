"""Run our experiment and the stock ones on equal terms."""

import logging
import warnings
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_experiments.library import MitigatedStateTomography, StateTomography
from qiskit_experiments.library.tomography.fitters import lininv

from benchmarks.report import mean_and_error
from qiskit_sgqsl import SGQSLExperiment

# A fake backend's jobs name its inner simulator, which the stock experiments log on every run.
logging.getLogger("qiskit_experiments.framework.experiment_data").setLevel(logging.ERROR)


def ours(
    circuit: QuantumCircuit, qubits: int, copies: int | None, **options: Any
) -> SGQSLExperiment:
    """Return our experiment on the first qubits of a circuit, with figures off."""
    experiment = SGQSLExperiment(
        circuit, measurement_indices=range(qubits), copies=copies, **options
    )
    experiment.analysis.set_options(plot=False)
    return experiment


def stock(
    circuit: QuantumCircuit, qubits: int, copies: int, *, mitigated: bool = False
) -> BaseExperiment:
    """Return the stock experiment with the same total of shots."""
    if mitigated:
        # The stock fitter caches its mitigation under a key that leaves out the calibration, so
        # it would score every device with the first one's.
        lininv._dual_povms.cache_clear()
    kind = MitigatedStateTomography if mitigated else StateTomography
    experiment = kind(circuit, measurement_indices=list(range(qubits)))
    experiment.set_run_options(shots=copies // (3**qubits + 2 * mitigated))
    return experiment


def finished(experiment: BaseExperiment, backend: BackendV2, **options: Any) -> ExperimentData:
    """Run an experiment to its end."""
    data = experiment.run(backend, **options).block_for_results()
    if errors := data.errors():
        raise RuntimeError(errors)
    return data


def state_in(data: ExperimentData) -> np.ndarray:
    """Return the density matrix among the results."""
    return data.analysis_results("state", dataframe=True).iloc[0].value.data


def with_best_fitter(data: ExperimentData) -> ExperimentData:
    """Analyse the counts of a stock experiment again, with its most accurate fitter."""
    analysis = data.experiment.analysis
    analysis.set_options(fitter="cvxpy_gaussian_lstsq")
    with warnings.catch_warnings(action="ignore"):
        return analysis.run(data).block_for_results()


def seeded(rng: np.random.Generator) -> dict[str, Any]:
    """Return seeded run options. A seeded sampler would give all stock circuits the same noise."""
    return {"backend_run": True, "seed_simulator": int(rng.integers(2**31))}


def paired_ratio(mine: np.ndarray, theirs: np.ndarray) -> str:
    """Return the ratio of paired means, with its error."""
    ratio = mine.mean() / theirs.mean()
    return mean_and_error(ratio + (mine - ratio * theirs) / theirs.mean())
