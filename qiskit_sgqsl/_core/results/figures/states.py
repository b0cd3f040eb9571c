"""Figures of a state: its spectrum, its matrix, or its leading vector."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from uncertainties import UFloat

from qiskit_sgqsl._core.numerics.linalg import spectrum
from qiskit_sgqsl._core.results.summary import with_bar

# Up to this many eigenvalues are drawn as bars with their numbers.
_MOST_BARS = 4
_SHOWN_AMPLITUDES = 16
# An amplitude has its phase drawn if it is at least this share of the largest.
_LEAST_SHOWN_PHASE = 0.05


def eigenvalues(
    figure: Figure,
    values: Sequence[UFloat],
    target: np.ndarray | None = None,
    names: Sequence[str] = (),
) -> None:
    """Draw the eigenvalues with their bars, and those of the target."""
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


def leading_vector(figure: Figure, vector: np.ndarray, target: np.ndarray | None) -> None:
    """Draw the largest amplitudes, in size and phase, where a coherent error shows."""
    figure.set_size_inches(8, 5.5)
    sizes, phases = figure.subplots(2, 1, sharex=True)
    ideal = vector if target is None else target
    order = np.argsort(-np.maximum(np.abs(vector), np.abs(ideal)), kind="stable")
    shown, places = np.sort(order[:_SHOWN_AMPLITUDES]), np.arange(_SHOWN_AMPLITUDES)
    # A vector's overall phase is free, so both get a real largest amplitude.
    ours, theirs = (
        each[shown] * np.exp(-1j * np.angle(each[order[0]])) for each in (vector, ideal)
    )
    sizes.bar(places, np.abs(ours), 0.6, label="Leading eigenvector")
    # The phase of a small amplitude is noise, and is left out.
    least = _LEAST_SHOWN_PHASE * np.abs(ours).max()
    # Phases are drawn within π of the target's, or noise at ±π would look like a whole turn.
    expected = np.angle(theirs * np.exp(-0.1j)) + 0.1
    measured = expected + np.angle(ours * np.exp(-1j * expected))
    phases.plot(places, np.where(np.abs(ours) > least, measured, np.nan), "C0o")
    if target is not None:
        sizes.plot(places, np.abs(theirs), "C1x", label="Target")
        phases.plot(places, np.where(np.abs(theirs) > least, expected, np.nan), "C1x")
    phases.update_datalim([(0, -np.pi), (0, np.pi)])
    sizes.set_ylabel("Size of amplitude")
    phases.set(ylabel="Phase", xlabel="Basis states with the largest amplitudes")
    qubits = len(vector).bit_length() - 1
    phases.set_xticks(places, [f"{each:0{qubits}b}" for each in shown], rotation=90)


def density_matrix(figure: Figure, state: np.ndarray, target: np.ndarray | None) -> None:
    """Draw heat maps of the state, and of its difference from the target, where errors show.

    Qiskit's city and Hinton plots are too slow and crowded past 3 qubits.
    """
    matrices = {"ρ": state}
    if target is not None:
        matrices["(ρ − target)"] = state - target @ target.conj().T
    figure.set_size_inches(8, 0.6 + 3.4 * len(matrices))
    qubits = len(state).bit_length() - 1
    ticks = range(len(state)) if qubits <= 4 else np.linspace(0, len(state) - 1, 8).astype(int)
    labels = [f"{tick:0{qubits}b}" if len(state) == 2**qubits else str(tick) for tick in ticks]
    rows = figure.subplots(len(matrices), 2, squeeze=False)
    for panels, (name, matrix) in zip(rows, matrices.items(), strict=True):
        limit = np.abs(matrix).max() + 1e-9
        for axes, part, side in zip(panels, (matrix.real, matrix.imag), ("Re", "Im"), strict=True):
            image = axes.imshow(part, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set_title(f"{side} {name}")
            axes.set_xticks(ticks, labels, rotation=90 if qubits > 2 else 0, fontsize="small")
            axes.set_yticks(ticks, labels, fontsize="small")
            for (row, column), entry in np.ndenumerate(part) if qubits <= 2 else ():
                colour = "white" if abs(entry) > 0.6 * limit else "black"
                axes.text(column, row, f"{entry:z.3f}", ha="center", va="center", color=colour)
        figure.colorbar(image, ax=panels, shrink=0.85)
