"""The figures of an analysis. They are drawn off the main thread, so without pyplot's state."""

import textwrap
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from qiskit.visualization import plot_bloch_vector
from uncertainties import UFloat

from qiskit_sgqsl._core.numerics.linalg import PAULIS, factor_fidelity, spectrum, square_root_factor
from qiskit_sgqsl._core.results.estimate import Estimate
from qiskit_sgqsl._core.results.summary import with_bar

Trajectory = Sequence[tuple[float, np.ndarray]]

# Matplotlib is not thread-safe, and analyses run side by side.
_drawing = threading.Lock()
# Up to this many eigenvalues are drawn as bars with their numbers.
_MOST_BARS = 4
_SHOWN_AMPLITUDES = 16


def draw_figures(estimate: Estimate, title: str) -> dict[str, Figure]:
    """Return the figures that an estimate has data for, by name."""
    contents = estimate._figure_data()
    with _drawing:
        figures = {name: _DRAWERS[name](**content) for name, content in contents.items()}
        if estimate.reason:
            title += f": bad quality\n{textwrap.shorten(estimate.reason, 78, placeholder=' …')}"
        for figure in figures.values():
            figure.suptitle(title, color="C3" if estimate.reason else "black", fontsize="medium")
    return figures


def _figure(width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasSVG(figure)
    return figure


def _convergence(estimate: Estimate, earlier: Trajectory, target: np.ndarray | None) -> Figure:
    figure = _figure(6.4, 4.2)
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="Copies", ylabel="Infidelity")

    def plot_distances(points: Trajectory, reference: np.ndarray, label: str, style: str) -> None:
        fidelities = [factor_fidelity(square_root_factor(state), reference) for _, state in points]
        distances = np.maximum(1 - np.array(fidelities), 1e-12)
        axes.plot([copies for copies, _ in points], distances, style, label=label)

    everything = [*earlier, (estimate.copies, estimate.state)]
    if target is not None:
        plot_distances(everything, target, "To the target", "C0o-")
    if earlier:
        plot_distances(earlier, square_root_factor(estimate.state), "To the final estimate", "C1s:")
    expected = estimate.expected_infidelity
    axes.plot(estimate.copies, expected, "C2*", ms=14, label="Expected, to the true state")
    dim = len(estimate.state)
    span = np.array([everything[0][0] / 1.5, estimate.copies * 1.5])
    bound = "Bound on the mean of many runs"
    axes.plot(span, (dim + 1) ** 2 * (dim - 1) / 4 / span, "k--", label=f"{bound}, full rank")
    axes.plot(span, (dim - 1) / span, "-.", color="gray", label=f"{bound}, pure")
    axes.legend(fontsize="small")
    return figure


def _eigenvalues(
    values: Sequence[UFloat], target: np.ndarray | None = None, names: Sequence[str] = ()
) -> Figure:
    figure = _figure(6.4, 4.2)
    axes = figure.add_subplot(xlabel="Index", ylabel="Eigenvalue")
    index = np.arange(1, len(values) + 1)
    heights, errors = np.array([(each.n, each.s) for each in values]).T
    if names or len(index) <= _MOST_BARS:
        bars = axes.bar(index, heights, 0.6, yerr=2 * errors, capsize=4, label="Estimate ± 2σ")
        axes.bar_label(bars, [with_bar(each).partition(" ")[0] for each in values], padding=8)
        axes.set_xticks(index, names or map(str, index))
        axes.set_ylim(-0.03, 1.15)
    else:
        axes.errorbar(index, heights, 2 * errors, fmt="o", ms=4, capsize=2, label="Estimate ± 2σ")
        # Linear near zero and logarithmic above, so that both small values and zeros show.
        threshold = 10 ** np.floor(np.log10(max(heights[-1], 2 * errors[-1], 1e-6)))
        axes.set_yscale("symlog", linthresh=threshold)
        axes.set(xlim=(0.5, len(values) + 0.5), ylim=(-threshold / 4, 1.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if target is not None:
        axes.plot(index, spectrum(target @ target.conj().T)[0], "C1x", ms=9, label="Target")
    axes.legend(fontsize="small")
    return figure


def _leading_vector(vector: np.ndarray, target: np.ndarray | None) -> Figure:
    """Draw the largest amplitudes, in size and phase, where a coherent error shows."""
    figure = _figure(8, 5.5)
    sizes, phases = figure.subplots(2, 1, sharex=True)
    ideal = vector if target is None else target
    order = np.argsort(-np.maximum(np.abs(vector), np.abs(ideal)), kind="stable")
    shown, places = np.sort(order[:_SHOWN_AMPLITUDES]), np.arange(_SHOWN_AMPLITUDES)
    # A vector's overall phase is free, so both get a real largest amplitude.
    ours, theirs = (
        each[shown] * np.exp(-1j * np.angle(each[order[0]])) for each in (vector, ideal)
    )
    sizes.bar(places, np.abs(ours), 0.6, label="Leading eigenvector")
    # The phase of a small amplitude is noise, so its dot is small too.
    phases.scatter(places, np.angle(ours), 5 + 60 * np.abs(ours) / np.abs(ours).max())
    if target is not None:
        sizes.plot(places, np.abs(theirs), "C1x", label="Target")
        phases.plot(places, np.where(np.abs(theirs) > 1e-6, np.angle(theirs), np.nan), "C1x")
    sizes.set_ylabel("Size of amplitude")
    sizes.legend(fontsize="small")
    phases.set(ylabel="Phase", ylim=(-3.5, 3.5), xlabel="Basis states with the largest amplitudes")
    qubits = len(vector).bit_length() - 1
    phases.set_xticks(places, [f"{each:0{qubits}b}" for each in shown], rotation=90)
    return figure


def _density_matrix(state: np.ndarray) -> Figure:
    """Draw heat maps: Qiskit's city and Hinton plots are too slow and crowded past 3 qubits."""
    figure = _figure(8, 4.2)
    qubits = len(state).bit_length() - 1
    ticks = range(0, len(state), max(1, len(state) // 8))
    labels = [f"{tick:0{qubits}b}" for tick in ticks]
    limit = np.abs(state).max()
    panels = figure.subplots(1, 2)
    for axes, part, name in zip(panels, (state.real, state.imag), ("Re ρ", "Im ρ"), strict=True):
        image = axes.imshow(part, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set_title(name)
        axes.set_xticks(ticks, labels, rotation=90 if qubits > 2 else 0)
        axes.set_yticks(ticks, labels)
        if qubits <= 2:
            for (row, column), entry in np.ndenumerate(part):
                colour = "white" if abs(entry) > 0.6 * limit else "black"
                axes.text(column, row, f"{entry:z.3f}", ha="center", va="center", color=colour)
    figure.colorbar(image, ax=panels, shrink=0.85)
    return figure


def _bloch_path(estimate: Estimate, earlier: Trajectory, target: np.ndarray | None) -> Figure:
    """Draw the Bloch vector, and beside it how its components settled."""
    figure = _figure(8.5, 4.2)
    paulis = np.array([PAULIS[name] for name in "XYZ"])
    copies, states = zip(*earlier, (estimate.copies, estimate.state), strict=True)
    path = np.einsum("pij,sji->ps", paulis, np.array(states)).real
    sphere: Any = figure.add_subplot(1, 2, 1, projection="3d")
    plot_bloch_vector(path[:, -1], ax=sphere, font_size=13)
    if target is not None:
        x, y, z = np.einsum("pij,ji->p", paulis, target @ target.conj().T).real
        # Qiskit's sphere has y along the first axis and −x along the second.
        marks = sphere.plot([y], [-x], [z], "kx", ms=9)
        sphere.legend(marks, ["Target"], fontsize="small", loc="lower left")
    # The path is far smaller than the sphere, so it is shown as offsets.
    axes = figure.add_subplot(1, 2, 2, xlabel="Copies")
    axes.set_ylabel("Component minus its final value")
    for name, pauli, values in zip("xyz", paulis, path, strict=True):
        label = f"{name} = {with_bar(estimate.expectation(pauli))}"
        axes.plot(copies, values - values[-1], "o-", label=label)
    axes.axhline(0, color="gray", linewidth=0.5)
    axes.legend(fontsize="small")
    return figure


_DRAWERS: dict[str, Callable[..., Figure]] = {
    "convergence": _convergence,
    "eigenvalues": _eigenvalues,
    "density_matrix": _density_matrix,
    "bloch_path": _bloch_path,
    "leading_vector": _leading_vector,
}
