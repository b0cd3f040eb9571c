"""The figure of a chip: the errors of each qubit and each coupled pair, on the coupling map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.sparse.csgraph import shortest_path
from uncertainties import UFloat

_TITLES = {
    "rotation_error": "Error that a rotation could undo",
    "mixing_error": "Error that is mixing",
}


def errors_on_chip(
    figure: Figure, names: Sequence[int], parts: Mapping[tuple[int, ...], Mapping[str, UFloat]]
) -> None:
    """Draw both kinds of error on one scale, or with no target the purity."""
    pairs = [each for each in parts if len(each) == 2]
    places = _places(len(names), pairs)
    has_target = any("fidelity" in each for each in parts.values())
    titles = _TITLES if has_target else {"purity": "Purity"}
    tables = [
        {q: own[key].n if key in own else np.nan for q, own in parts.items()} for key in titles
    ]
    scale = Normalize(0, max(np.nanmax([list(each.values()) for each in tables]), 0.01))
    width, height = np.ptp(places, axis=0) + 1.4
    figure.set_size_inches(9, 0.6 + len(titles) * (0.4 + min(7.5 * height / width, 6)))
    panels = figure.subplots(len(titles), squeeze=False)[:, 0]
    for axes, title, table in zip(panels, titles.values(), tables, strict=True):
        style: dict[str, Any] = {"cmap": "YlOrRd", "norm": scale}
        segments, values = [places[list(each)] for each in pairs], [table[each] for each in pairs]
        axes.add_collection(LineCollection(segments, colors="gray", linewidths=8))
        axes.add_collection(LineCollection(segments, array=values, linewidths=6.5, **style))
        own, size = [table[qubit,] for qubit in range(len(names))], min(290 / width, 22)
        dots = axes.scatter(*places.T, size**2, own, edgecolors="gray", zorder=3, **style)
        for name, place, value in zip(names, places, own, strict=True):
            colour = "white" if scale(value) > 0.6 else "black"
            axes.text(*place, name, ha="center", va="center", size=0.42 * size, color=colour)
        axes.set(title=title, aspect="equal")
        axes.margins(0.7 / width, 0.7 / height)
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, shrink=0.6)


def _places(qubits: int, pairs: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Return positions at which coupled qubits are about 1 apart."""
    if all(second == first + 1 for first, second in pairs):
        # A line is folded into rows.
        length = int(np.ceil(np.sqrt(2.5 * qubits)))
        rows, columns = np.divmod(np.arange(qubits), length)
        return np.transpose([np.where(rows % 2, length - 1 - columns, columns), -rows])
    links = np.zeros((qubits, qubits))
    links[tuple(np.transpose(pairs))] = 1
    distances = shortest_path(links, directed=False)
    distances = np.minimum(distances, distances[np.isfinite(distances)].max() + 1)
    # Classical scaling, and then Guttman's iteration to even out the short distances.
    centring = np.eye(qubits) - 1 / qubits
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    places = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
    places += 0.01 * np.random.default_rng(0).normal(size=places.shape)
    weights = (distances + np.eye(qubits)) ** -2.0
    solver = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(200):
        pulls = weights * distances / (np.linalg.norm(places - places[:, None], axis=2) + 1e-9)
        places = solver @ (pulls.sum(axis=1)[:, None] * places - pulls @ places)
    return places
