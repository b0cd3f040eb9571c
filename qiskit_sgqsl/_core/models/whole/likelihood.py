"""The likelihood of all counts, and its maximum over the states of a given rank.

For counts n with the expected values μ = shots × A p(ρ) + background, where p are the Born
probabilities and A is an assignment matrix, the fit maximises

    Σ (n log μ − μ) + β log det ρ,

with the trace of ρ left free. For whole bases that is the multinomial likelihood, and for separate
projectors the Poisson one. The last term is the hedging of Blume-Kohout, arXiv:1001.2029: it adds
about β counts to each eigenvalue, so that none is claimed to be exactly zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

from qiskit_sgqsl._core.calibration.result import CALIBRATION_PRIOR
from qiskit_sgqsl._core.models.whole.born_maps import BornMap
from qiskit_sgqsl._core.numerics.linalg import dagger, from_spectrum, spectrum, tensor_product
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.run.bases import DenseBasis, FrameBasis, matrices, pool_ignored
from qiskit_sgqsl._core.run.readout import part_tables

PROBABILITY_FLOOR = 1e-15
# β of the hedging term: half a count for each eigenvalue, as in Jeffreys' prior.
HEDGE = 0.5
_MOST_STEPS = 5000
# The largest gradient at convergence, in units of about one standard error.
_TOLERANCE = 4e-3
# With up to this many outcomes seen in a basis, as in snapshots, it pays to leave out the others.
_SPARSE = 1.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximum of the likelihood.

    Attributes:
        values: All ``d`` eigenvalues of the state, largest first, zero past the rank.
        vectors: The eigenvectors, as columns.
        rank: The rank that the fit was held to.
        assignments: The fitted assignment matrix of each calibrated part.
        hedge: The weight of the hedging term.
        deviance: Twice the log-likelihood by which the fit falls short of the frequencies.
        converged: Whether the gradient vanished.
        rate: The factor on the shots, where their number is not known.
    """

    values: np.ndarray
    vectors: np.ndarray
    rank: int
    assignments: Sequence[np.ndarray]
    hedge: float
    deviance: float
    converged: bool
    rate: float = 1.0

    @cached_property
    def state(self) -> np.ndarray:
        """The density matrix."""
        return from_spectrum(self.values, self.vectors)


class Likelihood:
    """The likelihood of some records, with the readout model inside.

    Attributes:
        counts: The counts of each basis, averaged over the outcomes of ignored qubits.
        known: The matrix that takes Born probabilities to readings, unless that is fitted.
        exposure: What multiplies each reading's probability: for whole bases, their shots.
        background: The counts that are expected with no signal.
    """

    background: np.ndarray | float = 0.0
    has_whole_bases = True
    # The degrees of freedom in the totals of the rows, beyond one for the rate.
    free_totals = 0

    def __init__(self, records: Records) -> None:
        self.records, self.bases, self.calibration = records, records.bases, records.calibration
        self.tallies = self.calibration.tallies
        self._has_flips = bool(self.calibration.pairs) or self.calibration.burst is not None
        self.dim, self.known = records.plan.dim, records.plan.readout.known
        self.ignored = np.array([getattr(basis, "ignored", 0) for basis in self.bases])
        self.counts = pool_ignored(self._table(), self.ignored)
        self.shots = self.counts.sum(axis=1)
        self.exposure, self.copies = self.shots[:, None], float(self.shots.sum())
        self.readout_parameters = sum(tally.size - len(tally) for tally in self.tallies)

    def _table(self) -> np.ndarray:
        return self.records.counts.table(self.dim)

    @cached_property
    def flips(self) -> np.ndarray:
        """The matrix of the faults that qubits share, which come before their own misreads."""
        identity = np.eye(self.dim)
        faults = (identity + r.n * change for r, change in self.calibration.shared_faults(identity))
        return reduce(np.matmul, faults, identity)

    @cached_property
    def born(self) -> BornMap:
        """The map from a state to the probabilities before the readout."""
        return BornMap(self.bases, self.dim)

    @property
    def free_cells(self) -> np.ndarray:
        """For each basis the number of its counts that can vary, given their sum."""
        return (self.counts.shape[1] >> np.bitwise_count(self.ignored).astype(int)) - 1

    @cached_property
    def steered_share(self) -> float:
        """The share of the copies whose bases turned with the estimate, noise and all.

        Product bases cannot turn with an entangled frame, so they do not count.
        """
        is_steered = [isinstance(basis, FrameBasis) for basis in self.bases]
        share = float(self.shots[is_steered].sum() / self.copies)
        return share if len(self.records.job_copies) > 1 else 0.0

    def assignment(self, parts: Sequence[np.ndarray]) -> np.ndarray | None:
        """Return the whole assignment matrix, or ``None`` for a perfect readout."""
        if not parts:
            return self.known
        return tensor_product(parts) @ self.flips if self._has_flips else tensor_product(parts)

    def misread_rate(self, fit: Fit) -> float:
        """Return the chance to misread outcome 0, to which steering sends the most copies."""
        assignment = self.assignment(fit.assignments)
        return 0.0 if assignment is None else float(1 - assignment[0, 0])

    def read(self, ideal: np.ndarray, assignment: np.ndarray | None) -> np.ndarray:
        """Return the chance of each reading in each basis, from those before the readout."""
        return pool_ignored(ideal if assignment is None else ideal @ assignment.T, self.ignored)

    def expected(self, fit: Fit) -> np.ndarray:
        """Return the counts that a fit expects."""
        ideal = self.born.probabilities(fit.rate * fit.state)
        return self._expected(ideal, self.assignment(fit.assignments))

    def shortfall(self, expected: np.ndarray) -> float:
        """Return the log-likelihood by which expected counts fall short of the state's own."""
        cells, counts = self._seen
        return float(
            (expected - self.counts).sum() - counts @ np.log(expected.take(cells) / counts)
        )

    def deviances_along(self, first: Fit, second: Fit, steps: np.ndarray) -> np.ndarray:
        """Return the deviances on the line that has ``first`` at step 0 and ``second`` at 1."""
        start, end = ([self.expected(fit), *fit.assignments] for fit in (first, second))
        deviances = []
        for step in steps:
            table, *parts = (a + step * (b - a) for a, b in zip(start, end, strict=True))
            deviances.append(self._deviance(np.maximum(table, PROBABILITY_FLOOR), parts))
        return np.array(deviances)

    def _expected(self, ideal: np.ndarray, assignment: np.ndarray | None) -> np.ndarray:
        chances = np.maximum(self.read(ideal, assignment), PROBABILITY_FLOOR)
        return self.exposure * chances + self.background

    @cached_property
    def _seen(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat index and the count of each outcome that occurred."""
        cells = np.flatnonzero(self.counts)
        return cells, self.counts.take(cells)

    @cached_property
    def _born_of_seen(self) -> BornMap | None:
        """The map to those outcomes alone, if they are few and are read as they are."""
        cells = self._seen[0]
        is_plain = self.has_whole_bases and self.known is None and not self.tallies
        if not is_plain or self.ignored.any() or len(cells) > _SPARSE * len(self.bases):
            return None
        rows, outcomes = np.divmod(cells, self.dim)
        if self.records.is_product:
            by_qubit = enumerate(self.records.factors.swapaxes(0, 1))
            kets = tensor_product(f[rows, :, outcomes >> q & 1, None] for q, f in by_qubit)[..., 0]
        else:
            kets = matrices(self.bases)[rows, :, outcomes]
        return BornMap([DenseBasis(kets.T)], self.dim)

    def _of_seen(self, born: BornMap, state: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the shortfall and its slope. All outcomes of a basis sum to the trace."""
        cells, counts = self._seen
        chances = np.maximum(born.probabilities(state)[0], PROBABILITY_FLOOR)
        logarithms = np.log(self.shots[cells // self.dim] * chances / counts)
        shortfall = self.copies * (np.trace(state).real - 1) - counts @ logarithms
        return shortfall, born.adjoint(counts / chances) - self.copies * np.eye(self.dim)

    def _rate(self, trace: float) -> float:
        """Return the rate of a fit with this trace. Whole bases count every copy."""
        return 1.0

    def _deviance(self, expected: np.ndarray, parts: Sequence[np.ndarray]) -> float:
        shortfall = self.shortfall(expected)
        for tally, part in zip(self.tallies, parts, strict=True):
            expected = np.maximum(part * tally.sum(axis=0), PROBABILITY_FLOOR)
            shortfall += xlogy(tally, tally / expected).sum()
        return 2 * shortfall

    def parameters(self, rank: int) -> int:
        """Return the number of free real parameters in a fit of this rank."""
        return rank * (2 * self.dim - rank) - 1 + self.readout_parameters

    @single_threaded()
    def maximize(
        self,
        rank: int,
        start: Fit | None = None,
        *,
        hedge: float = 0.0,
        white_noise: float = 0.0,
        holds_state: bool = False,
    ) -> Fit:
        """Return the most likely state of at most this rank.

        The state is written ``T T†``. Distance in ``T`` is Bures distance, in which adaptive
        measurements are about equally sensitive in all directions, so L-BFGS needs few steps.

        Args:
            rank: The number of columns of ``T``.
            start: The fit to start from. By default, the estimate that steered last.
            hedge: Adds ``hedge × log det(T† T)``, which holds eigenvalues off zero.
            white_noise: Adds this multiple of the identity to ``T T†``.
            holds_state: Whether to keep the state of ``start``, and fit the readout alone.
        """
        values, vectors = self._starting_spectrum(start)
        rate = start.rate if start else 1.0
        # A column that starts at zero has no gradient and would stay there.
        values = np.maximum(values[:rank], 1 / (self.copies + self.dim))
        factor = vectors[:, :rank] * np.sqrt(values / values.sum() * self.copies * rate)
        parts = start.assignments if start else self.calibration.assignments
        point = np.concatenate(
            [
                np.ascontiguousarray(factor, dtype=complex).view(float).ravel(),
                *(np.sqrt(part * self.copies).ravel() for part in parts),
            ]
        )
        noise, held = white_noise * np.eye(self.dim), 2 * factor.size * holds_state

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._objective(point, rank, hedge, noise)
            gradient[:held] = 0
            return value, gradient

        result = minimize(
            objective,
            point,
            jac=True,
            method="L-BFGS-B",
            options={"gtol": _TOLERANCE, "ftol": 0, "maxiter": _MOST_STEPS, "maxcor": 12},
        )
        factor, amplitudes = self._unpack(result.x, rank)
        values, vectors = spectrum(factor @ dagger(factor))
        values[rank:] = 0
        values = values / self.copies + white_noise
        parts = [amplitude**2 / (amplitude**2).sum(axis=0) for amplitude in amplitudes]
        # Rounding can end the line search short of the tolerance: a tenth of an error will do.
        converged = bool(np.abs(result.jac).max() <= max(0.1, 1e-6 * np.sqrt(self.copies)))
        rate = self._rate(values.sum())
        fit = Fit(values / values.sum(), vectors.copy(), rank, parts, hedge, 0, converged, rate)
        return replace(fit, deviance=self._deviance(self.expected(fit), parts))

    def _starting_spectrum(self, start: Fit | None) -> tuple[np.ndarray, np.ndarray]:
        if start:
            return start.values, start.vectors
        derived_from = self.records.derived_from[-1]
        if len(derived_from.get("eigenvalues", ())) == self.dim:
            return derived_from["eigenvalues"], derived_from["frame"]
        # Linear inversion, exact for bases that are spread evenly, with 1% of white noise at least.
        values, vectors = spectrum(self.born.adjoint(self._outcome_counts) / self.copies)
        return np.maximum((self.dim + 1) * values - 1, 0.01 / self.dim), vectors

    @property
    def _outcome_counts(self) -> np.ndarray:
        """A rough count for each vector of each basis."""
        return self.counts

    def _unpack(self, point: np.ndarray, rank: int) -> tuple[np.ndarray, list[np.ndarray]]:
        end = 2 * self.dim * rank
        factor = point[:end].view(complex).reshape(self.dim, rank)
        amplitudes = []
        for tally in self.tallies:
            amplitudes.append(point[end : end + tally.size].reshape(tally.shape))
            end += tally.size
        return factor, amplitudes

    def _objective(
        self, point: np.ndarray, rank: int, hedge: float, white_noise: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the negative log-likelihood and its gradient."""
        factor, amplitudes = self._unpack(point, rank)
        norms = [(amplitude**2).sum(axis=0) for amplitude in amplitudes]
        parts = [amplitude**2 / norm for amplitude, norm in zip(amplitudes, norms, strict=True)]
        assignment = self.assignment(parts)
        state = factor @ dagger(factor) / self.copies + white_noise
        if self._born_of_seen:
            value, score = self._of_seen(self._born_of_seen, state)
        else:
            ideal = self.born.probabilities(state)
            expected = self._expected(ideal, assignment)
            value = self.shortfall(expected)
            weights = self.exposure * self.counts / expected
            excess = weights - self.exposure
            score = self.born.adjoint(excess if assignment is None else excess @ assignment)
        gradient = -score @ factor / self.copies
        if hedge:
            gram = dagger(factor) @ factor
            value -= hedge * np.linalg.slogdet(gram)[1]
            gradient -= hedge * factor @ np.linalg.inv(gram)
        gradients = [2 * gradient.view(float).ravel()]
        if parts:
            joint = weights.T @ ideal
            if self._has_flips:
                joint, assignment = joint @ self.flips, tensor_product(parts)
            implied = part_tables(joint * assignment, list(map(len, parts)))
            for index, part in enumerate(parts):
                calibration = self.tallies[index] + CALIBRATION_PRIOR
                value -= xlogy(calibration, part).sum()
                tally, amplitude = calibration + implied[index], amplitudes[index]
                slope = amplitude * tally.sum(axis=0) / norms[index] - tally / amplitude
                gradients.append(2 * slope.ravel())
        return value, np.concatenate(gradients)
