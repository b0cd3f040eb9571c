"""What people try first with an estimate."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    SparseObservable,
    StabilizerState,
    Statevector,
    negativity,
    random_density_matrix,
    state_fidelity,
)

from benchmarks.chain_states import cluster, ghz
from benchmarks.designs import fitted, pauli_bases
from benchmarks.states import learn
from qiskit_sgqsl import Estimate, Learner
from qiskit_sgqsl._core.models.chain import reconstruction as chain
from qiskit_sgqsl._core.models.leading.low_rank import ProductCounts
from qiskit_sgqsl._core.models.whole.likelihood import Likelihood
from qiskit_sgqsl._core.numerics.linalg import random_unitaries
from qiskit_sgqsl._core.results import estimate as estimate_module
from qiskit_sgqsl._core.storage.journal import Journal
from tests.core.test_designs import assert_near, with_errors
from tests.statistics import assert_unit_rms


def dephased(circuit, rng, chance=0.1, bases=150):
    _, factor = with_errors(circuit, [(chance, "Z", [0])])
    return fitted(factor, random_unitaries(rng, 2, bases, circuit.num_qubits), 300, rng)


@pytest.mark.parametrize("qubits", [2, 7, 13])
def test_labels_and_sparse_observables(qubits, rng):
    estimate, rest = dephased(ghz(qubits), rng), "I" * (qubits - 2)
    assert_near(estimate.expectation(f"-{rest}ZZ"), -1, 0.05)
    both_one = SparseObservable.from_sparse_list([("11", [0, 1], 2)], qubits)
    assert_near(estimate.expectation(both_one), 1, 0.05)
    with pytest.raises(ValueError, match="one of I, X, Y, Z"):
        estimate.expectation("zz")


@pytest.mark.parametrize("qubits", [2, 7, 13])
def test_a_target_in_each_of_qiskits_forms(qubits, rng):
    estimate, read = dephased(cluster(qubits), rng), cluster(qubits).measure_all(inplace=False)
    initialized = QuantumCircuit(qubits)
    for qubit in range(qubits):
        initialized.initialize([0.5**0.5] * 2, qubit)
    initialized.cz(range(qubits - 1), range(1, qubits))
    for target in StabilizerState(cluster(qubits)), read, initialized:
        assert_near(estimate.fidelity(target), 0.9, 0.06)
    read.x(0)
    with pytest.raises(ValueError, match="gate after a measurement"):
        estimate.fidelity(read)


def test_qiskits_negativity(rng):
    assert_near(dephased(ghz(2), rng).evaluate(lambda state: negativity(state, [0])), 0.4, 0.02)


@pytest.mark.filterwarnings("ignore:The target has bad quality")
def test_the_fidelity_between_two_estimates_has_both_bars(rng):
    pulls = []
    for _ in range(20):
        states = [random_density_matrix(2, seed=rng).data * 0.8 + np.eye(2) / 10 for _ in range(2)]
        first, second = (
            learn(Learner(2, copies=copies, seed=rng), state, rng).estimate()
            for copies, state in zip((30_000, 3000), states, strict=True)
        )
        result = first.fidelity(second)
        pulls.append((result.n - state_fidelity(*states)) / result.s)
        assert second.fidelity(first).s == pytest.approx(result.s)
    assert_unit_rms(pulls)


@pytest.mark.filterwarnings("ignore:The target has bad quality")
def test_equal_states_with_eigenvalues_that_one_estimate_cannot_resolve(rng):
    factor = random_unitaries(rng, 4, 1)[0] * np.sqrt([0.97, 0.01, 0.01, 0.01])
    bases = pauli_bases([a + b for a in "XYZ" for b in "XYZ"])
    precise = fitted(factor, bases, 100_000, rng)
    results = [fitted(factor, bases, 100, rng).fidelity(precise) for _ in range(15)]
    assert sum(1 - each.n < 2 * each.s for each in results) >= 12


def test_the_fidelity_between_two_large_estimates_spans_what_is_not_learned(rng):
    first, second = (dephased(cluster(7), rng, chance) for chance in (0.3, 0.01))
    assert_near(first.fidelity(second), (np.sqrt(0.7 * 0.99) + np.sqrt(0.3 * 0.01)) ** 2, 0.12)
    with pytest.raises(ValueError, match="must have 7 qubits, got dimension 2"):
        first.fidelity(second.reduced(0))


def test_any_estimate_plots_and_phases_are_drawn_beside_the_targets(rng, tmp_path):
    _, factor = with_errors(cluster(7), [(0.05, "Z", [0])])
    source = fitted(factor, random_unitaries(rng, 2, 100, 7), 300, rng)
    estimate = source._estimate_of(source._source, target=Statevector(cluster(7)))
    estimate.reduced([0, 1]).save(tmp_path / "pair")
    assert len(Estimate.load(tmp_path / "pair").plot()) == 3
    ours, theirs = (line.get_ydata() for line in estimate.plot()[1].axes[1].lines)
    assert np.nanmax(np.abs(ours - theirs)) < 1
    assert "7 qubits" in repr(estimate)


def test_a_part_of_a_run_in_entangled_bases_plots():
    learner = learn(Learner(4, "block", copies=8000, seed=1), np.diag([0.6, 0.1, 0.2, 0.1]), None)
    figures = learner.estimate().reduced([0]).plot()
    heights = [bar.get_height() for bar in figures[1].axes[0].patches]
    assert len(figures) == 4
    assert heights == pytest.approx([0.8, 0.2], abs=0.02)


def test_the_matrix_of_a_qutrit_is_labelled_by_its_levels():
    learner = learn(Learner(3, copies=3000, iterations=1, seed=1), np.diag([0.6, 0.3, 0.1]), None)
    labels = learner.estimate().plot()[2].axes[0].get_xticklabels()
    assert [each.get_text() for each in labels] == ["0", "1", "2"]


def test_a_wrong_readout_of_many_qubits_is_told_the_form_that_works():
    with pytest.raises(ValueError, match="False or a real 2×2 assignment matrix for each of the 7"):
        Learner(2**7, readout_mitigation=[np.eye(2)] * 3)


@pytest.mark.parametrize(
    ("qubits", "owner", "name"),
    [(2, Likelihood, "maximize"), (7, ProductCounts, "maximize"), (13, chain, "search")],
)
def test_a_loaded_estimate_prints_and_answers_without_a_new_fit(
    qubits, owner, name, rng, tmp_path, monkeypatch
):
    estimate = dephased(cluster(qubits), rng)
    estimate.save(tmp_path / "estimate")
    monkeypatch.delattr(owner, name)
    loaded = Estimate.load(tmp_path / "estimate")
    assert str(loaded) == str(estimate)
    assert loaded.eigenvalues[0].n == pytest.approx(estimate.eigenvalues[0].n, abs=1e-5)


def test_a_later_release_warns_only_of_a_value_that_has_moved(rng, tmp_path, monkeypatch, recwarn):
    dephased(ghz(2), rng).save(path := tmp_path / "estimate")
    monkeypatch.setattr(estimate_module, "RELEASE", "9.0.0")
    purity = Estimate.load(path).purity
    assert not recwarn
    entries = list(map(json.loads, path.read_text().splitlines()[1:]))
    entries[0]["result"]["values"]["purity"][0] -= 2 * purity.s
    Journal.create(path, entries, "estimate")
    with pytest.warns(UserWarning, match=r"9\.0\.0 differs.* the purity was"):
        assert Estimate.load(path).purity.n == pytest.approx(purity.n)
