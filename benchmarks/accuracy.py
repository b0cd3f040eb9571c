"""Copies × infidelity beside Pauli tomography and the bound, and the honesty of the error bars."""

import time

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
FAMILIES = ("full", "near", "pure")
STATES = {1: 1000, 2: 400, 3: 100}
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
    started = time.process_time()
    estimate = learn(Learner(dim, method, copies=COPIES, seed=rng), state, rng).estimate()
    true_infidelity = infidelity(state, estimate.state)
    fitted = time.process_time()
    values = np.linalg.eigvalsh(state)[::-1]
    bars = [estimate.fidelity(state), estimate.purity, *estimate.eigenvalues]
    expected = estimate.expected_infidelity
    finished = time.process_time()
    other = draw_state("pure", dim, rng)
    truths = [1 - infidelity(state, other), 1, np.sum(values**2), *values]
    pairs = zip([estimate.fidelity(other), *bars], truths, strict=True)
    return [
        COPIES * true_infidelity,
        COPIES * expected,
        estimate.quality == "bad",
        fitted - started,
        finished - fitted,
        *(abs(bar.nominal_value - truth) <= 2 * bar.std_dev for bar, truth in pairs),
    ]


def run(runner: Runner, report: Report) -> None:
    """Write the accuracy and error-bar tables, and the headline plot."""
    rows, bar_rows, means = [], [], {}
    for qubits, size in STATES.items():
        for family in FAMILIES:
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
                bar_rows.append([method, qubits, family, *_error_bar_cells(audits.mean(axis=0))])
            bound = gill_massar(dim, pure=family == "pure")
            cells = [
                mean_and_error(scores[name]) if name in scores else "–"
                for name in ("block", "product", *_FIXED_BASES)
            ]
            rows.append([qubits, family, *cells, f"{bound:g}"])
            means[qubits, family] = {name: each.mean() / bound for name, each in scores.items()}
    report.table("accuracy", ["Qubits", "States", "block", "product", *_FIXED_BASES, "Bound"], rows)
    header = ["Method", "Qubits", "States", "Fidelity to the truth", "To another state", "Purity"]
    header += ["Eigenvalues (worst)", "Expected / true", "Flagged", "Added time"]
    report.table("error bars", header, sorted(bar_rows, key=lambda row: row[0]))
    _plot(report, means)


def _error_bar_cells(means: np.ndarray) -> list[str]:
    true, expected, flagged, run_time, bar_time, other, truth, purity, *eigenvalues = means
    return [
        *(f"{share:.1%}" for share in (truth, other, purity)),
        f"{np.mean(eigenvalues):.1%} ({min(eigenvalues):.0%})",
        f"{expected / true:.2f}",
        f"{flagged:.1%}",
        f"{bar_time / run_time:.0%}",
    ]


def _plot(report: Report, means: dict[tuple[int, str], dict[str, float]]) -> None:
    figure = new_figure(8, 3.2)
    panels = figure.subplots(1, 3, sharey=True)
    styles = {
        "Pauli": ("C7s-", "Pauli (StateTomography)"),
        "Pauli, our fit": ("C2v-", "Pauli, our fit"),
        "product": ("C1^-", "product"),
        "block": ("C0o-", "block"),
    }
    for axes, family in zip(panels, FAMILIES, strict=True):
        for name, (style, label) in styles.items():
            sizes = [qubits for qubits in STATES if name in means[qubits, family]]
            axes.plot(sizes, [means[qubits, family][name] for qubits in sizes], style, label=label)
        axes.axhline(1, color="k", linestyle="--", label="Gill–Massar bound")
        axes.set(title=f"{family} states", xlabel="Qubits", xticks=list(STATES), yscale="log")
    panels[0].set_ylabel("Mean infidelity / bound")
    panels[0].legend(fontsize="small")
    report.figure("accuracy", figure)
