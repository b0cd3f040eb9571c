"""The figure of a chip: the errors of each qubit and each gate, on the coupling map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from uncertainties import UFloat

from qiskit_sgqsl._core.results.figures.layout import chip_layout
from qiskit_sgqsl._core.results.gate_error import GateError, Place

# The inches between coupled qubits at which a number of three digits fits in its circle.
_PITCH = 0.38


def errors_on_chip(
    figure: Figure,
    names: Sequence[int],
    faults: Mapping[Place, GateError],
    purities: Mapping[Place, UFloat],
) -> None:
    """Draw both kinds of error on one scale, or where the gates cannot be ranked the purities."""
    impurities = {place: 1 - each.n for place, each in purities.items()}
    tables = {"Parts (the gates cannot be ranked)": impurities}
    if faults:
        tables = {
            "Mixing": {place: each.mixing.n for place, each in faults.items()},
            "Rotation": {place: each.rotation.n for place, each in faults.items()},
        }
    positions = chip_layout(names, [place for place in faults or purities if len(place) == 2])
    largest = max(0.02, *(max(table.values()) for table in tables.values()))
    colours = ScalarMappable(Normalize(0, largest), "YlOrRd")
    width, height = np.ptp(positions, axis=0) + 1.2
    columns = len(tables) if width < 1.6 * height else 1
    rows, pitch = len(tables) // columns, max(_PITCH, min(7 / (columns * width), 0.6))
    figure.set_size_inches(max(columns * width * pitch + 1.5, 7), rows * (height * pitch + 0.4) + 1)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        _draw(axes, names, positions, table, faults, colours)
        axes.set(title=title, aspect="equal")
        axes.margins(0.6 / max(width - 1.2, 1), 0.6 / max(height - 1.2, 1))
        axes.set_axis_off()
    if faults:
        panels[0].plot([], color="black", lw=3, label="Significantly worse")
        panels[0].plot([], color="silver", lw=3, label="Not significantly")
        panels[0].plot([], color="gray", ls=":", label="Cannot be seen")
    label = "Process infidelity" if faults else "1 − purity"
    figure.colorbar(colours, ax=panels, shrink=0.7, label=label)


def _draw(
    axes: Axes,
    names: Sequence[int],
    positions: np.ndarray,
    table: Mapping[Place, float],
    faults: Mapping[Place, GateError],
    colours: ScalarMappable,
) -> None:
    for place, value in table.items():
        fault, points = faults.get(place), positions[list(place)]
        is_marked = fault is not None and fault.stands_out and value > fault.total.n / 3
        is_seen = fault is None or fault.is_seen or is_marked
        fill: Any = colours.to_rgba(np.array(value)) if is_seen else "white"
        edge = "black" if is_marked else "silver" if is_seen else "gray"
        style: dict[str, Any] = {"linestyles": "-" if is_seen else ":"}
        if len(place) == 2:
            outline = 11 if is_marked else 7.5 if is_seen else 1.5
            axes.add_collection(LineCollection([points], colors=edge, linewidths=outline, **style))
            axes.add_collection(LineCollection([points], colors=[fill], linewidths=6 * is_seen))
        else:
            axes.scatter(
                points[:, 0],
                points[:, 1],
                260,
                c=[fill],
                edgecolors=edge,
                linewidths=1 + 1.5 * is_marked,
                zorder=3,
                **style,
            )
            ink = "white" if is_seen and value > 0.6 * colours.get_clim()[1] else "black"
            x, y = points[0]
            name = str(names[place[0]])
            axes.text(x, y, name, ha="center", va="center_baseline", size=7, color=ink)
