"""Saved runs, fitted side by side on a Dask cluster."""

import numpy as np
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.states import draw_state, learn
from qiskit_sgqsl import Learner
from qiskit_sgqsl._core.strategies.scheduled import ScheduledStrategy


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def test_a_cluster_gives_the_same_results_and_keeps_its_thread_limits(tmp_path):
    def purity(path):
        return Learner.load(path).estimate().purity

    def allow_two_threads():
        threadpool_limits(2, "blas")

    rng, paths = np.random.default_rng(0), [tmp_path / f"{step}.jsonl" for step in range(6)]
    for path in paths:
        learn(learner := Learner(4, copies=5000, seed=rng), draw_state("full", 4, rng), rng)
        learner.save(path)
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with Client(host="127.0.0.1", **options) as client:
        client.run(purity, paths[0])
        client.run(allow_two_threads)
        before = client.run(blas_threads)
        results = client.gather(client.map(purity, paths))
        assert client.run(blas_threads) == before
    assert [(x.n, x.s) for x in results] == [(x.n, x.s) for x in map(purity, paths)]


def test_bases_are_chosen_on_one_thread(monkeypatch):
    learner, seen, propose = Learner(2**7), [], ScheduledStrategy.propose

    def watched(*arguments):
        seen.extend(blas_threads())
        return propose(*arguments)

    monkeypatch.setattr(ScheduledStrategy, "propose", watched)
    with threadpool_limits(2, "blas"):
        learner.ask()
    assert set(seen) == {1}
