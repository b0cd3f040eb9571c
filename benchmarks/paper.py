"""The paper's first two figures: median infidelity against the number of iterations."""

from itertools import product

import numpy as np

from benchmarks.many_states import algorithm_1
from benchmarks.report import Report, new_figure
from benchmarks.runner import Runner
from benchmarks.states import draw_state, infidelity, learn
from qiskit_sgqsl import Learner

# Medians of an independent implementation at K = 10, 100 and 1000, by (d, N). N=None is infinite.
REFERENCE = {
    (2, 10): (1.6e-1, 1.1e-1, 6.4e-2),
    (2, 100): (5.5e-2, 1.5e-2, 4.7e-3),
    (2, 1000): (8.0e-3, 1.1e-3, 3.3e-4),
    (2, 10000): (3.0e-3, 2.6e-4, 9.2e-5),
    (2, None): (2.3e-3, 1.9e-4, 6.4e-5),
    (3, 1000): (1.1e-1, 6.8e-3, 1.8e-3),
    (4, 1000): (1.5e-1, 2.0e-2, 3.1e-3),
    (8, 1000): (2.4e-1, 9.4e-2, 1.7e-2),
}
_BATCH = 100


def learner_infidelity(rng: np.random.Generator, dim: int, shots: int | None, steps: int) -> float:
    """Return the infidelity of the publication's estimate, for one fresh state."""
    state = draw_state("full", dim, rng)
    learner = Learner(dim, "sequential", iterations=steps, shots=shots, seed=rng)
    return infidelity(state, learn(learner, state, shots and rng).estimate("spectral").state)


def batch_infidelities(rng: np.random.Generator, dim: int, shots: int | None, steps: int) -> list:
    """Return the same for a hundred fresh states, learned side by side."""
    states = np.array([draw_state("full", dim, rng) for _ in range(_BATCH)])
    return list(map(infidelity, states, algorithm_1(states, steps, shots, rng)))


def run(runner: Runner, report: Report) -> None:
    """Write both figures with their medians, and the learner's check against the reference."""
    all_steps = runner.pick((1, 3, 10, 30, 100, 300, 1000), (3, 10))
    figures = {
        "paper_qubit": [
            (2, shots, 10, f"N = {shots or '∞'}") for shots in (10, 100, 1000, 10000, None)
        ],
        "paper_qudits": [(dim, 1000, 1, f"d = {dim}") for dim in range(2, 9)],
    }
    for name, curves in figures.items():
        figure, rows = new_figure(), []
        axes = figure.add_subplot(xlabel="Iterations K", ylabel="Median infidelity")
        for dim, shots, batches, label in curves:
            case = {"label": f"paper {dim}", "dim": dim, "shots": shots}
            medians = [
                np.median(runner.ensemble(batch_infidelities, batches, steps=steps, **case))
                for steps in all_steps
            ]
            axes.loglog(all_steps, medians, "o-" if shots else "k--", label=label)
            rows.append([label, *(f"{median:.1e}" for median in medians)])
        axes.legend(fontsize="small")
        report.figure(name, figure)
        report.table(name, ["K", *all_steps], rows)

    cells: dict[tuple[int, int | None], list[str]] = {}
    columns = runner.pick(((10, 400, 100), (100, 400, 100), (1000, 400, 40)), ((10, 2, 2),))
    for (dim, shots), (column, (steps, qubits, qudits)) in product(REFERENCE, enumerate(columns)):
        case = {"label": f"reference {dim}", "dim": dim, "shots": shots, "steps": steps}
        median = np.median(
            runner.ensemble(learner_infidelity, qubits if dim == 2 else qudits, **case)
        )
        ratio = median / REFERENCE[dim, shots][column]
        cells.setdefault((dim, shots), []).append(f"{median:.1e} ({ratio:.2f}×)")
    rows = [[dim, shots or "∞", *row] for (dim, shots), row in cells.items()]
    report.table("reference", ["d", "N", *(f"K = {steps}" for steps, _, _ in columns)], rows)
