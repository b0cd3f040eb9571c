"""Seeded ensembles on any executor."""

import multiprocessing
import resource
import zlib
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

_TASKS = 20


@dataclass(frozen=True)
class Runner:
    """Runs ensembles, with the same numbers on every executor.

    Attributes:
        executor: Where the trials run.
        seed: Picks the ensembles.
        quick: Whether this is only a check that the benchmarks work.
    """

    executor: Executor
    seed: int = 2027
    quick: bool = False

    def pick(self, full: Any, quick: Any) -> Any:
        """Return the size that suits this run."""
        return quick if self.quick else full

    def ensemble(
        self, trial: Callable[..., Any], size: int, label: str, **arguments: Any
    ) -> np.ndarray:
        """Return ``trial(rng, **arguments)`` for ``size`` independent generators, as rows.

        Ensembles with the same label get the same generators, and so draw the same states.
        """
        size = min(size, 2) if self.quick else size
        seeds = np.random.SeedSequence([self.seed, zlib.crc32(label.encode())]).spawn(size)
        step = -(-size // _TASKS)
        futures = [
            self.executor.submit(_run, partial(trial, **arguments), seeds[first : first + step])
            for first in range(0, size, step)
        ]
        return np.array([row for future in futures for row in future.result()], dtype=float)


def with_peak_memory(task: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """Return a task's result and its peak resident bytes, from a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result(), pool.submit(_peak_memory).result()


def _peak_memory() -> int:
    # On Linux a new process inherits its parent's ru_maxrss, but not this.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _run(trial: Callable[[np.random.Generator], Any], seeds: list[np.random.SeedSequence]) -> list:
    with threadpool_limits(1):
        return [trial(np.random.default_rng(seed)) for seed in seeds]
