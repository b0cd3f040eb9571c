"""The figures of an analysis. They are drawn off the main thread, so without pyplot's state."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from qiskit.visualization import plot_bloch_vector

from qiskit_sgqsl._core.estimate import Estimate
from qiskit_sgqsl._core.numerics.linalg import factor_fidelity, spectrum, square_root_factor

Trajectory = Sequence[tuple[float, np.ndarray]]

# Matplotlib is not thread-safe, and analyses run side by side.
_drawing = threading.Lock()


def draw_figures(estimate: Estimate, earlier: Trajectory, target: Any) -> dict[str, Figure]:
    """Return the figures by name, given the final estimate and those along the way."""
    factor = None if target is None else square_root_factor(np.asarray(target))
    with _drawing:
        figures = {
            "convergence": _convergence(estimate, earlier, factor),
            "eigenvalues": _eigenvalues(estimate, factor),
            "density_matrix": _density_matrix(estimate.state),
        }
        if len(estimate.state) == 2:
            figures["bloch_path"] = _bloch_path([*(state for _, state in earlier), estimate.state])
    return figures


def _figure(width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasSVG(figure)
    return figure


def _convergence(estimate: Estimate, earlier: Trajectory, target: np.ndarray | None) -> Figure:
    figure = _figure(6, 4)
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
    axes.plot(estimate.copies, estimate.expected_infidelity, "C2*", ms=14, label="Expected")
    dim = len(estimate.state)
    span = np.array([everything[0][0] / 1.5, estimate.copies * 1.5])
    axes.plot(span, (dim + 1) ** 2 * (dim - 1) / 4 / span, "k--", label="Gill–Massar, full rank")
    axes.plot(span, (dim - 1) / span, "-.", color="gray", label="Gill–Massar, pure")
    axes.legend(fontsize="small")
    return figure


def _eigenvalues(estimate: Estimate, target: np.ndarray | None) -> Figure:
    figure = _figure(6, 4)
    axes = figure.add_subplot(xlabel="Index", ylabel="Eigenvalue")
    values = np.array([value.nominal_value for value in estimate.eigenvalues])
    errors = np.array([value.std_dev for value in estimate.eigenvalues])
    index = np.arange(1, len(values) + 1)
    axes.errorbar(index, values, 2 * errors, fmt="o", capsize=4, label="Estimate ± 2σ")
    if target is not None:
        ideal = spectrum(target @ target.conj().T)[0]
        axes.plot(index, ideal, "C1x", ms=9, label="Target")
    # Linear near zero and logarithmic above, so that both small values and zeros show.
    threshold = 10 ** np.floor(np.log10(max(values[-1], 2 * errors[-1], 1e-6)))
    axes.set_yscale("symlog", linthresh=threshold)
    axes.set(xlim=(0.5, len(values) + 0.5), ylim=(-threshold / 4, 1.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")
    return figure


def _density_matrix(state: np.ndarray) -> Figure:
    """Draw heat maps: Qiskit's city and Hinton plots are too slow and crowded past 3 qubits."""
    figure = _figure(8, 3.8)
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


def _bloch_path(states: Sequence[np.ndarray]) -> Figure:
    figure = _figure(8, 4)
    stack = np.array(states)
    coherence = 2 * stack[:, 1, 0]
    path = np.array([coherence.real, coherence.imag, (stack[:, 0, 0] - stack[:, 1, 1]).real])
    sphere: Any = figure.add_subplot(1, 2, 1, projection="3d")
    plot_bloch_vector(path[:, -1], ax=sphere, font_size=13)
    # Qiskit's sphere has y along the first axis and −x along the second.
    sphere.plot(path[1], -path[0], path[2], "C0o-", ms=3)
    # The path is usually far smaller than the sphere, so it is shown magnified too.
    axes = figure.add_subplot(1, 2, 2, xlabel="Estimate", ylabel="Distance from the final estimate")
    for offsets, name in zip(path - path[:, -1:], "xyz", strict=True):
        axes.plot(np.arange(1, len(states) + 1), offsets, "o-", label=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")
    return figure
