"""Every call of a private qiskit-experiments name on an object that is not ours."""

import inspect
from dataclasses import dataclass
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit_experiments.framework import BaseExperiment


@dataclass(frozen=True)
class StockRun:
    """The arguments of a call of ``BaseExperiment.run`` that is in progress."""

    root: BaseExperiment
    sampler: BaseSamplerV2 | None
    timeout: float | None


def enclosing_stock_run() -> StockRun | None:
    """Return the ``BaseExperiment.run`` that this thread is inside, if any.

    A stock composite tells its components nothing of the sampler or of ``backend_run``, and both
    decide how many shots its circuits get. They are read, and only read, from the call stack.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not BaseExperiment.run.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    names = frame.f_locals
    return StockRun(names["experiment"], names["sampler"], names["timeout"])


def uses_backend_run(experiment: BaseExperiment) -> bool:
    """Return whether a stock experiment would submit through ``backend.run``."""
    return bool(experiment._backend_run)


def device_circuits(experiment: BaseExperiment) -> list[QuantumCircuit]:
    """Return the circuits that an ordinary experiment would submit."""
    experiment._finalize()
    return list(experiment._transpiled_circuits())


def figure_policy(analysis: Any) -> str:
    """Return the ``generate_figures`` that a composite analysis has set on a component."""
    return str(getattr(analysis, "_generate_figures", "always"))
