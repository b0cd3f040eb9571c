"""The paper's third figure: infidelity against copies, with uniform noise, beside PAQT."""

import numpy as np

from benchmarks.accuracy import score
from benchmarks.particle_filter import ParticleFilter
from benchmarks.report import Report, new_figure
from benchmarks.runner import Runner
from benchmarks.states import born, depolarized, draw_state, gill_massar, infidelity, learn
from qiskit_sgqsl import Learner

_SHOTS = 1000
_PARTICLES = {2: 2000, 4: 32000, 6: 16000, 8: 12000}


def _algorithm_1(rng: np.random.Generator, dim: int, noise: float, budgets: list[int]) -> list:
    state = draw_state("full", dim, rng)
    normalization = "keep_largest" if noise else "sum"
    results = []
    for copies in budgets:
        learner = Learner(dim, "sequential", copies=copies, shots=_SHOTS, seed=rng)
        learn(learner, depolarized(state, noise), rng)
        estimate = learner.estimate("spectral", normalization=normalization)
        results.append(infidelity(state, estimate.state))
    return results


def _paqt(rng: np.random.Generator, dim: int, particles: int, budgets: list[int]) -> list:
    """Feed the probes of pure-state SGQT, and the start that it measures, to the filter."""
    state = draw_state("full", dim, rng)
    posterior = ParticleFilter(dim, particles, rng)
    steps = budgets[-1] // (2 * _SHOTS)
    learner = Learner(dim, "sequential", rank=1, iterations=steps, shots=_SHOTS, seed=rng)
    results, spent = [], 0
    for copies in budgets:
        while spent + 2 * _SHOTS <= copies:
            bases = np.array([setting.basis for setting in learner.ask()])
            counts = rng.multinomial(_SHOTS, born(state, bases))
            learner.tell(counts)
            spent += counts.sum()
            for basis, row in zip(bases, counts, strict=True):
                posterior.update(basis[:, 0], row[0], _SHOTS)
        results.append(infidelity(state, posterior.mean))
    return results


def _scored(rng: np.random.Generator, dim: int, method: str, budgets: list[int]) -> list:
    return [score(rng, method, "full", dim, copies) / copies for copies in budgets]


def run(runner: Runner, report: Report) -> None:
    """Write the figure, and the table of medians at the largest budget."""
    budgets = runner.pick([30_000, 10**5, 10**6, 10**7], [30_000, 50_000])
    figure, rows = new_figure(9, 7), []
    for axes, dim in zip(figure.subplots(2, 2).flat, _PARTICLES, strict=True):
        particles = runner.pick(_PARTICLES[dim], 100)
        curves = {
            "Algorithm 1": (_algorithm_1, 100, {"noise": 0}),
            "Algorithm 1, λ = 0.2": (_algorithm_1, 100, {"noise": 0.2}),
            "PAQT": (_paqt, 100 if dim == 2 else 16, {"particles": particles}),
            "block (default)": (_scored, 40, {"method": "block"}),
            "Pauli": (_scored, 100, {"method": "Pauli"}),
        }
        rows.append([dim])
        for label, (trial, size, arguments) in curves.items():
            if label == "Pauli" and dim == 6:
                rows[-1].append("–")
                continue
            case = {"dim": dim, "budgets": budgets, **arguments}
            results = runner.ensemble(trial, size, f"copies {dim}", **case)
            low, median, high = np.quantile(results, [0.25, 0.5, 0.75], axis=0)
            axes.loglog(budgets, median, "o-", label=label)
            axes.fill_between(budgets, low, high, alpha=0.2)
            rows[-1].append(f"{median[-1]:.1e}")
        bound = gill_massar(dim) / np.array(budgets)
        axes.loglog(budgets, bound, "k--", label="Gill–Massar bound (mean)")
        axes.set(title=f"d = {dim}", xlabel="Copies", ylabel="Median infidelity")
        rows[-1].append(f"{bound[-1]:.1e}")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    report.figure("paper_copies", figure)
    report.table("paper_copies", ["d", *curves, "Bound"], rows)
