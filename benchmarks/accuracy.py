"""Copies × infidelity beside Pauli tomography and the bound, and the honesty of the error bars."""

import numpy as np

from benchmarks.report import Report, mean_and_error, new_figure
from benchmarks.runner import Runner
from benchmarks.states import (
    draw_state,
    fitted_pauli_tomography,
    gill_massar,
    infidelity,
    learn,
    pauli_tomography,
    root_pauli_tomography,
)
from qiskit_sgqsl import Learner

COPIES = 100_000
FAMILIES = ("full", "random tail", "damped", "even tail", "pure")
STATES = {1: 400, 2: 150, 3: 40}
_FIXED_BASES = {
    "Pauli": pauli_tomography,
    "Pauli, our fit": fitted_pauli_tomography,
    "Pauli, root": root_pauli_tomography,
}


def score(rng: np.random.Generator, method: str, family: str, dim: int, copies: int) -> float:
    """Return copies × infidelity of one fresh state."""
    state = draw_state(family, dim, rng)
    if method in _FIXED_BASES:
        return copies * infidelity(state, _FIXED_BASES[method](state, copies, rng))
    learner = learn(Learner(dim, method, copies=copies, seed=rng), state, rng)
    return copies * infidelity(state, learner.estimate().state)


def _audit(rng: np.random.Generator, method: str, family: str, dim: int) -> list[float]:
    """Return the score of one fresh state, and how its error bars fared."""
    state = draw_state(family, dim, rng)
    estimate = learn(Learner(dim, method, copies=COPIES, seed=rng), state, rng).estimate()
    true_infidelity = infidelity(state, estimate.state)
    values = np.linalg.eigvalsh(state)[::-1]
    bars = [estimate.fidelity(state), estimate.purity, estimate.eigenvalues[0]]
    expected = estimate.expected_infidelity
    other = draw_state("pure", dim, rng)
    truths = [1 - infidelity(state, other), 1, np.sum(values**2), values[0]]
    pairs = zip([estimate.fidelity(other), *bars], truths, strict=True)
    return [
        COPIES * true_infidelity,
        COPIES * expected,
        estimate.quality == "bad",
        *(abs(bar.nominal_value - truth) <= 2 * bar.std_dev for bar, truth in pairs),
    ]


def run(runner: Runner, report: Report) -> None:
    """Write the accuracy and error-bar tables, and the headline plot."""
    rows, pooled, means = [], {}, {}
    for qubits, size in STATES.items():
        for family in runner.pick(FAMILIES, FAMILIES[1:3]):
            dim = 2**qubits
            case = {"label": f"{family} {dim}", "family": family, "dim": dim}
            # root-tomography is slow, so it gets fewer states.
            sizes = dict.fromkeys(_FIXED_BASES, size) | {"Pauli, root": size // 5}
            scores = {
                name: runner.ensemble(score, runs, method=name, copies=COPIES, **case)
                for name, runs in sizes.items()
            }
            for method in ("block", "product") if qubits > 1 else ("block",):
                audits = runner.ensemble(_audit, size, method=method, **case)
                scores[method] = audits[:, 0]
                pooled.setdefault(family, []).append(audits)
            bound = gill_massar(dim, pure=family == "pure")
            cells = [
                mean_and_error(scores[name]) if name in scores else "–"
                for name in ("block", "product", *_FIXED_BASES)
            ]
            rows.append([qubits, family, *cells, f"{bound:g}"])
            means[qubits, family] = {name: each.mean() / bound for name, each in scores.items()}
    report.table("accuracy", ["Qubits", "States", "block", "product", *_FIXED_BASES, "Bound"], rows)
    header = ["States", "Fidelity to the truth", "To another state", "Purity"]
    header += ["Largest eigenvalue", "Expected / true", "Flagged"]
    report.table("error bars", header, [[name, *_bar_cells(each)] for name, each in pooled.items()])
    _plot(report, means)


def _bar_cells(ensembles: list[np.ndarray]) -> list[str]:
    flagged, other, truth, purity, largest = np.concatenate(ensembles)[:, 2:].mean(axis=0)
    ratios = [each[:, 1].mean() / each[:, 0].mean() for each in ensembles]
    return [
        *(f"{share:.0%}" for share in (truth, other, purity, largest)),
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{flagged:.1%}",
    ]


def _plot(report: Report, means: dict[tuple[int, str], dict[str, float]]) -> None:
    figure = new_figure(9, 3.2)
    panels = figure.subplots(1, len(FAMILIES), sharey=True)
    styles = {
        "Pauli": ("C7s-", "Pauli (StateTomography)"),
        "Pauli, our fit": ("C2v-", "Pauli, our fit"),
        "product": ("C1^-", "product"),
        "block": ("C0o-", "block"),
    }
    for axes, family in zip(panels, dict.fromkeys(name for _, name in means), strict=False):
        for name, (style, label) in styles.items():
            sizes = [qubits for qubits in STATES if name in means[qubits, family]]
            axes.plot(sizes, [means[qubits, family][name] for qubits in sizes], style, label=label)
        axes.axhline(1, color="k", linestyle="--", label="Gill–Massar bound")
        axes.set(title=family, xlabel="Qubits", xticks=list(STATES), yscale="log")
    panels[0].set_ylabel("Mean infidelity / bound")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    report.figure("accuracy", figure)
