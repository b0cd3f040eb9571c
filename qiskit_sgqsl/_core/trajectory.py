"""The estimates along the way of a run."""

from collections.abc import Callable, Sequence

import numpy as np

from qiskit_sgqsl._core.estimate import Estimate
from qiskit_sgqsl._core.model.history import Iteration
from qiskit_sgqsl._core.numerics.linalg import from_spectrum

_MOST_POINTS = 10


def trajectory(
    history: Sequence[Iteration], estimate_after: Callable[[int], Estimate]
) -> list[tuple[float, np.ndarray]]:
    """Return the copies spent and the state estimated at some moments before the last.

    Where an iteration records the estimate that steered it, that saves a fit.
    """
    spent = np.cumsum([iteration.copies for iteration in history])
    moments: Sequence[int] = range(1, len(history))
    if len(moments) > _MOST_POINTS:
        spaced = np.geomspace(1, len(history), _MOST_POINTS, endpoint=False)
        moments = np.unique(spaced.astype(int)).tolist()
    points = []
    for done in moments:
        if not any(iteration.state_copies for iteration in history[:done]):
            # A rare conditional outcome had not occurred yet.
            continue
        derived_from = history[done].request.derived_from
        if "eigenvalues" in derived_from:
            state = from_spectrum(derived_from["eigenvalues"], derived_from["frame"])
        else:
            state = estimate_after(done).state
        points.append((float(spent[done - 1]), state))
    return points
