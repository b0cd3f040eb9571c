"""Run the fits to two halves of the counts on two cores.

Threads gain nothing, as a sweep is many short calls that wait for the GIL. The second half goes to
a new interpreter, which unlike ``multiprocessing`` does not run the user's script again.
"""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

_Result = TypeVar("_Result")
# Starting an interpreter takes over a second, which the fit of fewer qubits does not win back.
_LEAST_QUBITS = 30
_WORKER = """
import pickle, sys
while True:
    sys.stdout.buffer.write(pickle.dumps(pickle.load(sys.stdin.buffer)()))
    sys.stdout.flush()
"""
# However many fits a process runs at once, they share one further core.
_spare_core = threading.Lock()
_this_thread = threading.local()


@contextmanager
def one_worker() -> Iterator[None]:
    """Let all calls of ``side_by_side`` in this block share an interpreter, and end it after."""
    if hasattr(_this_thread, "worker"):
        yield
        return
    _this_thread.worker = None
    try:
        yield
    finally:
        _end_worker()
        del _this_thread.worker


@one_worker()
def side_by_side(
    first: Callable[[], _Result], second: Callable[[], _Result], qubits: int
) -> tuple[_Result, _Result]:
    """Return two results. The second task must be picklable. A pool's worker does both itself."""
    is_confined = multiprocessing.parent_process() or os.environ.get("OMP_NUM_THREADS") == "1"
    if qubits < _LEAST_QUBITS or is_confined or not _spare_core.acquire(blocking=False):
        return first(), second()
    try:
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(_ask, _worker(), second)
            try:
                own = first()
                return own, second() if other.exception() else other.result()
            except BaseException:
                # An interrupt must not wait for the other half.
                _end_worker()
                raise
    finally:
        _spare_core.release()


def _worker() -> Any:
    """Return the interpreter, or ``None`` where none starts, as in an embedded or frozen one."""
    if _this_thread.worker is None and not hasattr(sys, "frozen"):
        with suppress(OSError):
            _this_thread.worker = subprocess.Popen(
                [sys.executable, "-c", _WORKER],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
            )
    return _this_thread.worker


def _ask(worker: Any, task: Callable[[], _Result]) -> _Result:
    worker.stdin.write(pickle.dumps(task))
    worker.stdin.flush()
    result: _Result = pickle.load(worker.stdout)
    return result


def _end_worker() -> None:
    worker, _this_thread.worker = _this_thread.worker, None
    if worker:
        worker.kill()
        # Closing flushes what the worker has not read.
        with suppress(OSError), worker:
            pass
