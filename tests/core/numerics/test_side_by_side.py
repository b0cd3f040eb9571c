"""The second half runs on a core of its own only where there is one to spare."""

import os
import sys
import time
from functools import partial

import pytest

from qiskit_sgqsl._core.numerics.side_by_side import one_worker, side_by_side


@pytest.mark.parametrize(
    ("qubits", "threads", "program", "is_apart"),
    [
        (100, "2", None, True),
        (13, "2", None, False),
        (100, "1", None, False),
        (100, "2", "", False),
    ],
)
def test_where_the_second_task_runs(qubits, threads, program, is_apart, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    monkeypatch.setattr(sys, "executable", sys.executable if program is None else program)
    first, second = side_by_side(os.getpid, os.getpid, qubits)
    assert (first, first != second) == (os.getpid(), is_apart)


def test_a_block_shares_one_worker_and_ends_it(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with one_worker():
        [worker] = {side_by_side(os.getpid, os.getpid, 100)[1] for _ in range(2)}
    assert worker != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_a_failure_does_not_wait_for_the_other_task(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with one_worker():
        with pytest.raises(ZeroDivisionError):
            side_by_side(partial(divmod, 1, 0), partial(time.sleep, 3600), 100)
        # The second task's own error is raised too, though its worker dies of it.
        with pytest.raises(ZeroDivisionError):
            side_by_side(os.getpid, partial(divmod, 1, 0), 100)
        assert side_by_side(partial(abs, -1), partial(abs, -2), 100) == (1, 2)
