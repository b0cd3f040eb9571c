"""Whatever the state, the bases and the form of the input: refused, bad, or within 5σ.

``HYPOTHESIS_EXAMPLES=5000 pytest`` runs that many cases.
"""

import os
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, example, given, settings
from hypothesis import strategies as st
from qiskit.primitives import BitArray
from qiskit.quantum_info import Pauli, Statevector, random_clifford

from benchmarks.states import product_probabilities
from qiskit_sgqsl import fit_bases, fit_counts
from qiskit_sgqsl._core.numerics.linalg import complex_normal, random_unitaries
from tests.statistics import sigmas

EIGENBASES = {name: np.linalg.eigh(Pauli(name).to_matrix())[1][:, ::-1] for name in "XYZ"}
FORMS = ["mapping", "pairs", "series", "frame", "bit array", "rotations", "shots", "haar"]


def ghz(qubits):
    return np.eye(2**qubits)[:, :: 2**qubits - 1].sum(axis=1) / np.sqrt(2) + 0j


def drawn_factor(kind, noise, qubits, rng):
    """The ideal vector, and a factor T of the true state T T†."""
    vector = complex_normal(rng, 2**qubits) if kind == "random" else ghz(qubits)
    if kind == "stabiliser":
        vector = Statevector(random_clifford(qubits, rng).to_circuit()).data
    elif kind == "W":
        vector = (np.bitwise_count(np.arange(2**qubits)) == 1) + 0j
    vector = vector / np.linalg.norm(vector)
    paulis = ("I" * q + p + "I" * (qubits - 1 - q) for q in range(qubits) for p in "XYZ")
    tail = {
        "none": vector[:, None],
        "dephased": Pauli("I" * (qubits - 1) + "Z").to_matrix(True) @ vector[:, None],
        "vector": complex_normal(rng, 2**qubits, 1),
        "local": np.transpose([Pauli(each).to_matrix(True) @ vector for each in paulis]),
    }[noise]
    weight = rng.uniform(0.02, 0.3)
    return vector, np.c_[
        vector * np.sqrt(1 - weight), tail * np.sqrt(weight) / np.linalg.norm(tail)
    ]


def measured(factor, factors, shots, rng):
    table = sum(product_probabilities(column[:, None], factors) for column in factor.T)
    return rng.multinomial(shots, table / table.sum(axis=1, keepdims=True))


def pauli_factors(labels):
    return np.array([[EIGENBASES[letter] for letter in reversed(label)] for label in labels])


def random_labels(qubits, number, rng):
    return sorted({"".join(rng.choice(list("XYZ"), qubits)) for _ in range(number)})


def fitted(factor, labels, shots, form, rank, rng):
    qubits, factors = len(labels[0]), pauli_factors(labels)
    if form == "haar":
        factors = random_unitaries(rng, 2, len(labels), qubits)
    table = measured(factor, factors, shots, rng)
    rows = [{f"{k:0{qubits}b}": n for k, n in enumerate(row.tolist()) if n} for row in table]
    if form in ("rotations", "shots", "haar"):
        bits = np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1
        rows = [np.repeat(bits, row, axis=0) for row in table] if form == "shots" else rows
        return fit_bases(factors.conj().swapaxes(2, 3), rows, rank=rank)
    if form == "bit array":
        rows = [BitArray.from_counts(row, qubits) for row in rows]
    elif form == "series":
        rows = [pd.Series(row).sort_values() for row in rows]
    pairs = list(zip(labels, rows, strict=True))
    counts = pd.DataFrame(dict(pairs)).fillna(0) if form == "frame" else dict(pairs)
    return fit_counts(pairs if form == "pairs" else counts, rank=rank)


def outcome_of(seed):
    rng = np.random.default_rng(seed)
    qubits = rng.choice([1, 2, 3, 4, 7, 8], p=[0.1, 0.25, 0.35, 0.1, 0.15, 0.05])
    kind = rng.choice(["random", "stabiliser", "GHZ", "W"])
    noise = rng.choice(["none", "none", "dephased", "vector", "local"])
    vector, factor = drawn_factor(kind, noise, qubits, rng)
    labels = random_labels(qubits, rng.choice([25, 100, 300]), rng)
    if qubits < 7:
        every = list(map("".join, product("XYZ", repeat=qubits)))
        labels = list(
            rng.permutation(every)[: max(round(len(every) * rng.choice([0.3, 0.45, 0.7, 1, 1])), 1)]
        )
    rank = rng.choice([None, 1, 1, 2]) if len(labels) < 3**qubits else rng.choice([None, None, 1])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            estimate = fitted(
                factor, labels, rng.choice([100, 1000, 5000]), rng.choice(FORMS), rank, rng
            )
    except ValueError as error:
        assert "do not determine" in str(error) or "At this size" in str(error)
        return "refused"
    if estimate.quality == "bad":
        return "bad"
    pauli = Pauli("".join(rng.choice(list("IXYZ"), qubits)))
    values = np.linalg.svd(factor, compute_uv=False) ** 2
    for name, result, truth in [
        ("fidelity", estimate.fidelity(vector), np.sum(np.abs(vector.conj() @ factor) ** 2)),
        ("eigenvalue", estimate.eigenvalues[0], values[0]),
        ("purity", estimate.purity, values @ values),
        (
            "Pauli",
            estimate.expectation(pauli),
            np.vdot(factor, pauli.to_matrix(True) @ factor).real,
        ),
    ]:
        assert abs(result.n - truth) < 5 * result.s + 1e-6, (
            name,
            result,
            truth,
            qubits,
            kind,
            noise,
            len(labels),
            rank,
        )
    return "good"


@settings(max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", "40")))
@given(st.integers(0, 2**32))
@example(2481)  # The spread of 24 bases is too small by chance.
@example(1946)  # The bases fix a small vector, and not the GHZ state above it.
def test_refused_bad_or_within_five_sigma(seed):
    event(outcome_of(seed))


def has_x_parity(label):
    return "Z" not in label and label.count("Y") % 2 == 0


@pytest.mark.parametrize(("qubits", "number"), [(3, 60), (8, 100)])
def test_bases_that_cannot_tell_the_sign_of_a_ghz_state_never_pass(qubits, number, rng):
    labels = [each for each in random_labels(qubits, number, rng) if not has_x_parity(each)]
    with (
        pytest.raises((ValueError, UserWarning), match="determine"),
        warnings.catch_warnings(action="error"),
    ):
        fitted(ghz(qubits)[:, None], labels, 1000, "mapping", 1, rng)


def test_the_few_bases_that_see_a_dephased_ghz_state_fix_its_fidelity(rng):
    factor = np.c_[np.sqrt(0.7) * ghz(7), np.sqrt(0.3) * ghz(7) * np.sign(np.arange(128) - 64)]
    estimate = fitted(factor, random_labels(7, 400, rng), 1000, "mapping", 1, rng)
    result = estimate.fidelity(ghz(7))
    assert abs(result.n - 0.7) < 4 * result.s < 0.06
    assert estimate.quality == "good"


def test_the_bases_of_overlapping_tomography_get_a_bar_that_holds(rng):
    pairs = [pair for pair in product("XYZ", repeat=2) if pair[0] != pair[1]]
    labels = [letter * 8 for letter in "XYZ"]
    labels += ["".join(pair[q >> bit & 1] for q in range(8)) for bit in range(3) for pair in pairs]
    for kind in ("GHZ", "W"):
        _, factor = drawn_factor(kind, "local", 8, rng)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            estimate = fitted(factor, labels, 20_000, "mapping", 1, rng)
        weight = estimate.eigenvalues[0]
        assert abs(weight.n - np.linalg.norm(factor, 2) ** 2) < sigmas(2) * weight.s
