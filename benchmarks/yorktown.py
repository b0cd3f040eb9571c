"""The paper's device figure, simulated: purified mixed qubits at 100 shots."""

import logging

import numpy as np
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeYorktownV2

from benchmarks.experiments import seeded
from benchmarks.report import Report, new_figure
from benchmarks.runner import Runner
from benchmarks.states import draw_state
from qiskit_sgqsl import AdaptiveBatchExperiment, SGQSLExperiment

_BACKENDS = {"Ideal simulator": AerSimulator, "Fake Yorktown (simulated noise)": FakeYorktownV2}
# The paper does not mitigate, which every run on the fake device would point out.
logging.getLogger("qiskit_sgqsl").setLevel(logging.ERROR)


def _infidelities(rng: np.random.Generator, name: str, steps: int, states: int) -> list[float]:
    """Learn several states in one batch, which spares the simulator most of its set-up time."""
    experiments = []
    for _ in range(states):
        state = DensityMatrix(draw_state("full", 2, rng))
        experiments.append(SGQSLExperiment(state, method="sequential", iterations=steps, seed=rng))
        experiments[-1].analysis.set_options(estimator="spectral", plot=False)
    batch = AdaptiveBatchExperiment(experiments)
    data = batch.run(_BACKENDS[name](), shots=100, max_parallel_threads=1, **seeded(rng))
    fidelities = data.block_for_results().analysis_results("state_fidelity", dataframe=True).value
    return [1 - fidelity.nominal_value for fidelity in fidelities]


def run(runner: Runner, report: Report) -> None:
    """Write the figure and its medians."""
    all_steps = runner.pick((3, 10, 30, 100), (2, 3))
    figure, rows = new_figure(), []
    axes = figure.add_subplot(xlabel="Iterations K", ylabel="Median infidelity")
    axes.set_title("Simulation only: no real device was used", fontsize="medium")
    for name in _BACKENDS:
        case = {"label": "yorktown", "name": name, "states": runner.pick(25, 1)}
        results = [runner.ensemble(_infidelities, 2, steps=k, **case).ravel() for k in all_steps]
        low, median, high = np.quantile(results, [0.25, 0.5, 0.75], axis=1)
        axes.loglog(all_steps, median, "o-", label=name)
        axes.fill_between(all_steps, low, high, alpha=0.2)
        rows.append([name, *(f"{value:.1e}" for value in median)])
    axes.legend(fontsize="small")
    report.figure("paper_device", figure)
    report.table("paper_device", ["K", *all_steps], rows)
