"""The fidelity by a model of independent Pauli faults, which short stabilisers determine.

A fault f after a gate flips a known set of generators, its syndrome. With the rate λ_f = −log(1 −
2p_f) and the rate g of a fault that scrambles the whole state,

    log ⟨S⟩ = −g − Σ λ_f over the faults that flip S,
    log ⟨SS′⟩ − log ⟨S⟩⟨S′⟩ = g + 2 Σ λ_f over those that flip both

(compare Flammia and Wallman, arXiv:1907.12976). Both are fitted to the parts of the elements by
weighted least squares, with misreads as faults of known rate. F is the model's mean over the group.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtri
from uncertainties import UFloat

from qiskit_sgqsl._core.numerics.gates import Gates
from qiskit_sgqsl._core.numerics.stabilizers import Stabilizers, anticommute
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.significance import SIGNIFICANCE
from qiskit_sgqsl._core.stabilizer.direct import Elements
from qiskit_sgqsl._core.stabilizer.parts import Products, moments_of

# The fit takes the cube of this, some seconds.
MOST_FAULTS = 5000
# The prior width of a rate, several times a gate's. What the counts leave of it is in the bar.
_PRIOR_RATE = 0.01
# A generator below this is no fault of the target, but another state.
_LEAST_GENERATOR = 0.2
# Drift of the readout between jobs gives a reduced χ² of up to 2.
_MOST_CHISQ = 4
# The weights hold while no part changes by more than this in its logarithm.
_MOST_CHANGE = 0.6
# The largest eigenvalue of noise scatters by up to a tenth. A lower factor gives false alarms.
_ABOVE_NOISE = 1.2
_REWEIGHTINGS, _STEPS, _DRAWS = 6, 30, 4096
_LONG_ONES_DIFFER = "long stabilisers differ from what the short ones predict"


def pauli_errors(qubits: int) -> np.ndarray:
    """Return all Pauli strings on a few qubits but the identity."""
    return np.arange(1, 4**qubits)[:, None] >> 2 * np.arange(qubits) & 3


class Faults(NamedTuple):
    """The distinct syndromes, and how many faults of each kind have each."""

    syndromes: np.ndarray
    counts: np.ndarray

    @property
    def prior_precision(self) -> np.ndarray:
        """The inverse prior covariance of the rates, and of g.

        Each fault has a rate of its own, and one that it shares with its kind. Without the second,
        the prior would pull all of a kind the same way, and those biases would add up.
        """
        own = np.append(1 / self.counts.sum(axis=1), 1e-4)
        counts = np.pad(self.counts, ((0, 1), (0, 0)))
        scaled = counts * own[:, None]
        shared = scaled @ np.linalg.solve(np.eye(counts.shape[1]) + counts.T @ scaled, scaled.T)
        return (np.diag(own) - shared) / _PRIOR_RATE**2


def faults_of(
    group: Stabilizers, circuit: Gates | None, pairs: Sequence[tuple[int, int]]
) -> Faults:
    """Return the faults after each gate, at the start, and at the end on a qubit or a pair."""
    qubits, during = len(group.letters), list(group.through(circuit)) if circuit else []
    singles = np.eye(qubits, dtype=np.uint8)
    kinds = [anticommute(letter * singles, group.letters) for letter in (1, 2, 3)]
    for places in (
        [letters for on, letters in during if len(on) > 1],
        [letters for on, letters in during if len(on) == 1],
        [group.letters[:, on] for on in pairs],
    ):
        flipped = (anticommute(pauli_errors(letters.shape[1]), letters) for letters in places)
        kinds.append(np.vstack([np.zeros((0, qubits), bool), *flipped]))
    kinds.append(singles > 0)
    packed, index = np.unique(np.packbits(np.vstack(kinds), 1), return_inverse=True, axis=0)
    counts = np.zeros((len(packed), len(kinds)))
    np.add.at(counts, (index.ravel(), np.repeat(range(len(kinds)), list(map(len, kinds)))), 1)
    is_felt = packed.any(axis=1)
    return Faults(np.unpackbits(packed[is_felt], 1, qubits).astype(bool), counts[is_felt])


class FaultModel:
    """The fit of the rates.

    Attributes:
        syndromes: The generators that each fault flips.
        rates: Each fault's λ, and then g.
        information: The inverse covariance of those, without the prior.
    """

    def __init__(
        self, records: Records, group: Stabilizers, elements: Elements, faults: Faults
    ) -> None:
        self._records, readout, self._prior = records, records.readout, faults.prior_precision
        self.syndromes = syndromes = faults.syndromes
        self._moments = parts, (first, second), *_ = moments_of(records, group, elements, syndromes)
        contrasts = np.append(np.linalg.det(readout.assignments), 1 - 2 * readout.pair_rates)
        self._misreads, self._burst = -np.log(contrasts.clip(1e-3)), -np.log(1 - readout.burst)
        shared = parts.flips[first] * parts.flips[second]
        self._is_far = np.diff(shared.indptr) == 0
        by_fault = sparse.vstack([-parts.flips, 2 * shared], "csr")
        self._scrambled = np.append(-np.ones(len(parts.rows)), np.ones(len(first)))
        self._design = sparse.hstack(
            [by_fault[:, : len(syndromes)], self._scrambled[:, None]], "csr"
        )
        self._by_misread = by_fault[:, len(syndromes) :]
        self._rows = np.append(parts.rows, parts.rows[first])
        self.rates = self._even_rates(faults.counts.sum(axis=1))

        # Weights that follow the counts' own noise bias each part, and F by their sum. So they are
        # those of even rates, unless the fit moves far from those.
        for _ in range(_REWEIGHTINGS):
            self._is_settled = self._fit()
            if self._is_settled:
                break

    def _fit(self) -> bool:
        """Take Gauss–Newton steps at fixed weights, and return whether they came to rest."""
        self._weights, start = 1 / self._variances(), self.rates
        self.information = (self._design.T * self._weights @ self._design).toarray()
        self._factor = cho_factor(self.information + self._prior)
        by_part = self._design[np.flatnonzero(self._weights[: len(self._moments.parts.rows)] > 1)]
        for _ in range(_STEPS):
            gradient = self._design.T @ (self._weights * self._residuals())
            gradient -= self._prior @ self.rates
            step = cho_solve(self._factor, gradient, check_finite=False)
            self.rates = self.rates + step / np.abs(by_part @ step).max(initial=1)
            if np.abs(by_part @ (self.rates - start)).max(initial=0) > _MOST_CHANGE:
                return False
            if step @ gradient < 0.01:
                return True
        return False

    @cached_property
    def fidelity(self) -> UFloat:
        """The model's fidelity, whose bar is the spread between the bases."""
        rates, faults = self.rates[:-1], len(self.syndromes)
        choices = np.random.default_rng(0).integers(2, size=(_DRAWS, self.syndromes.shape[1]))
        sums = (choices.astype("f4") @ self.syndromes.T.astype("f4")).astype(np.int16) % 2 @ rates
        covariance = cho_solve(self._factor, np.eye(faults + 1), check_finite=False)
        # Each fault flips half of the group. Noise in the rates would pass for spread among
        # elements.
        by_prior = covariance @ self._prior
        noise = covariance.trace() - np.vdot(by_prior, covariance)
        spread = np.log(np.mean(np.exp(sums.mean() - sums))) - noise / 8
        value = float(np.exp(-self.rates[-1] - rates.sum() / 2 + max(spread, 0)))
        response = covariance @ np.append(np.full(faults, -value / 2), -value)
        influence = self._weights * (self._design @ response)
        by_basis = self._records.sums_by_basis(influence * self._residuals(), self._rows)
        # The fit has absorbed this share of the residuals' variance.
        leverage = (faults - by_prior.trace()) / (len(self._rows) - self._is_far.sum())
        by_qubit, by_pair = np.split(-influence @ self._by_misread, [self.syndromes.shape[1]])
        others = self._records.readout.errors(value, by_qubit, 0 * by_qubit, by_pair)
        others["undetermined rates"] = float(np.sqrt(response @ self._prior @ response))
        least = response @ self.information @ response
        return self._records.with_bar(
            value, by_basis / np.sqrt(max(1 - leverage, 0.1)), least, others
        )

    @property
    def pull(self) -> np.ndarray:
        """The b of the log-likelihood −λᵀHλ/2 + bᵀλ, whose H is ``information``."""
        return (self.information + self._prior) @ self.rates

    @property
    def has_unexplained_faults(self) -> bool:
        """Whether the short stabilisers already disagree with the model."""
        return self.problem not in (None, _LONG_ONES_DIFFER)

    @cached_property
    def problem(self) -> str | None:
        """How the counts disagree with the model, if they do."""
        residuals, parts = self._residuals(), self._moments.parts
        generators = np.exp(-(self.rates[:-1] @ self.syndromes).clip(-1))
        chisq = np.mean((residuals**2 / self._variances())[: len(parts.rows)])
        if not self._is_settled or generators.min() < _LEAST_GENERATOR or chisq > _MOST_CHISQ:
            return "the state is not near the target on every qubit"
        if self._have_far_faults(residuals):
            return "far qubits fail together"
        limit = -ndtri(SIGNIFICANCE / len(self._moments.groups))
        if max(map(self._misfit, self._moments.groups)) > limit:
            return _LONG_ONES_DIFFER
        return None

    def _have_far_faults(self, residuals: np.ndarray) -> bool:
        """Return whether parts with two generators covary, though no fault flips both."""
        parts, number = self._moments.parts, len(self._moments.parts.rows)
        members = sparse.csr_array(parts.choices.astype(float))
        weights, pairs = self._weights[number:] * self._is_far, tuple(self._moments.pairs)

        def by_generators(values: np.ndarray) -> np.ndarray:
            sums = members.T @ sparse.csr_array((values, pairs), (number, number)) @ members
            return (sums + sums.T).toarray()

        scale = np.sqrt(by_generators(weights**2 * self._variances()[number:]) + 1e-9)
        terms, rng = weights * residuals[number:], np.random.default_rng(0)
        # Random signs on the bases show what noise alone gives.
        signs = rng.choice([-1, 1], (4, self._records.counts.length))[:, self._rows[number:]]
        found, *noise = (by_generators(terms * each) / scale for each in (1, *signs))
        # A fault on two places shows in one entry, and one on many in an eigenvalue.
        edge = np.mean([np.linalg.norm(each, 2) for each in noise])
        limit = (0.5 - ndtri(SIGNIFICANCE / found.size)) * max(np.std(noise), 1)
        return bool(found.max() > limit or np.linalg.eigvalsh(found)[-1] > _ABOVE_NOISE * edge + 2)

    def _misfit(self, products: Products) -> float:
        """Return by how many σ some products are above or below the model, on the whole."""
        expected, shots = self._means(products), self._records.counts.totals[products.rows]
        scores = self._records.sums_by_basis(
            shots * expected * (products.means - expected), products.rows
        )
        return float(abs(scores.sum()) / (np.linalg.norm(scores) + len(scores) ** 0.5))

    def _means(self, products: Products) -> np.ndarray:
        logarithms = products.flips @ np.append(self.rates[:-1], self._misreads)
        return np.exp(-(logarithms + self.rates[-1] + self._burst).clip(-1, 20))

    def _expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's mean of each part, and the ratio ⟨SS′⟩/⟨S⟩⟨S′⟩ of each pair."""
        known = self._by_misread @ self._misreads + self._burst * self._scrambled
        values = np.exp((self._design @ self.rates + known).clip(-20, 5))
        return values[: len(self._moments.parts.rows)], values[len(self._moments.parts.rows) :]

    def _residuals(self) -> np.ndarray:
        """Return the relative residuals, which unlike those of logarithms have no bias."""
        (means, ratios), (parts, pairs, covariances, _) = self._expected(), self._moments
        by_pair = (covariances / means[pairs].prod(axis=0) + 1) / ratios - 1
        return np.append(parts.means / means - 1, by_pair)

    def _variances(self) -> np.ndarray:
        (means, ratios), shots = self._expected(), self._records.counts.totals[self._rows]
        own = np.maximum(means**-2.0 - 1, 0)
        by_pair = own[self._moments.pairs].prod(axis=0) + 4 * np.abs(ratios - 1)
        # A fault that was never seen can still have the rate of one shot.
        return (np.append(own, by_pair) + 4 / shots) / shots

    def _even_rates(self, counts: np.ndarray) -> np.ndarray:
        """Return the one rate for all faults that gives the parts' mean."""
        parts, self.rates = self._moments.parts, np.zeros(len(self.syndromes) + 1)
        faults, contrasts = parts.flips[:, : len(self.syndromes)] @ counts, self._means(parts)
        trials = np.append(0, np.geomspace(1e-6, 1, 300))
        misses = [abs(np.sum(contrasts * np.exp(-rate * faults) - parts.means)) for rate in trials]
        return np.append(counts * trials[np.argmin(misses)], 0)
