"""The figures of an estimate. They may be drawn off the main thread, so without pyplot's state."""

import textwrap
import threading
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from qiskit_sgqsl._core.results.figures import chip, paths, states

# Matplotlib is not thread-safe, and analyses run side by side.
_drawing = threading.Lock()
_DRAWERS: dict[str, Callable[..., None]] = {
    "convergence": paths.convergence,
    "bloch_path": paths.bloch_path,
    "eigenvalues": states.eigenvalues,
    "density_matrix": states.density_matrix,
    "leading_vector": states.leading_vector,
    "chip": chip.errors_on_chip,
}


def draw_figures(
    contents: Mapping[str, Mapping[str, Any]], title: str, reason: str | None
) -> dict[str, Figure]:
    """Return a figure for each content, by name. A reason for bad quality goes in the title."""
    figures = {}
    if reason:
        title += f": bad quality\n{textwrap.shorten(reason, 78, placeholder=' …')}"
    with _drawing:
        for name, content in contents.items():
            figures[name] = figure = Figure(figsize=(6.4, 4.4), layout="constrained")
            FigureCanvasSVG(figure)
            _DRAWERS[name](figure, **content)
            figure.suptitle(title, color="C3" if reason else "black", fontsize="medium")
            # Below the axes a legend covers nothing.
            labels = [each for axes in figure.axes for each in axes.get_legend_handles_labels()[1]]
            if labels:
                columns = 2 if len(labels) > 4 or max(map(len, labels)) > 25 else 4
                figure.legend(
                    loc="outside lower center", ncols=columns, fontsize="small", frameon=False
                )
    return figures
