"""Steps S2 to S10 of Farooq et al., arXiv:2106.06166: SPSA on one eigenvector after another.

Simultaneous perturbation stochastic approximation (SPSA) climbs
f(φ) = ⟨φ|ρ|φ⟩ − Σ |⟨φ|v⟩|², summed over the vectors v found so far, by the steps

    φ ← φ + α δ (f(φ + βδ) − f(φ − βδ)) / 2β,

with a random direction δ and every vector normalised. The sequential strategy measures along this
walk, and the spectral estimator replays it.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_sgqsl._core.run.history import Iteration
from qiskit_sgqsl._core.run.plan import Plan


class EigenLearning:
    """The state of Algorithm 1 after the iterations that it has followed.

    Attributes:
        vectors: The eigenvectors that are finished.
        values: Their eigenvalues, as averaged in S7.
        current: The vector being learned, or ``None`` while it awaits its start (S1, S8).
        steps: How many SPSA steps ``current`` has taken.
        remeasured: The counts of S11 on each finished vector, once they are in.
    """

    def __init__(self, plan: Plan, steps_per_vector: int) -> None:
        self._plan = plan
        self._steps_per_vector = steps_per_vector
        self._followed = 0
        self._frequency_sum = 0.0
        self._probes = 0
        self._start_frequency = 0.0
        self.vectors: list[np.ndarray] = []
        self.values: list[float] = []
        self.current: np.ndarray | None = None
        self.steps = 0
        self.remeasured: np.ndarray | None = None

    @property
    def has_all_vectors(self) -> bool:
        """Whether the rank that was asked for is reached, or else the stop of S10 has fired."""
        plan = self._plan
        if len(self.vectors) == (plan.rank or plan.dim):
            return True
        return plan.rank is None and sum(self.values) > 1 - plan.gains.epsilon

    @property
    def current_value(self) -> float:
        """The running average of S7."""
        return self._frequency_sum / self._probes if self._probes else self._start_frequency

    @property
    def perturbation_size(self) -> float:
        """The β of the next step."""
        gains = self._plan.gains
        return float(gains.perturbation_size / (self.steps + 1) ** gains.perturbation_decay)

    def follow(self, history: Sequence[Iteration]) -> None:
        """Take the steps of those iterations in ``history`` that are new."""
        for iteration in history[self._followed :]:
            if self._followed == 0:
                self._start(iteration)
            elif "direction" in iteration.request.derived_from:
                self._step(iteration)
            else:
                counts = iteration.counts.table(self._plan.dim)[iteration.is_state]
                self.remeasured = counts.sum(axis=0)[: len(self.vectors)]
            self._followed += 1

    def frame(self, *extra: np.ndarray) -> np.ndarray:
        """Return the finished vectors, orthonormalised in order (S11) and completed to a basis."""
        return np.linalg.qr(np.array([*self.vectors, *extra]).T, mode="complete")[0]

    def _start(self, iteration: Iteration) -> None:
        # A basis that was repeated to use up the budget is judged on all its counts.
        pooled: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        table = iteration.counts.table(self._plan.dim)
        for row in np.flatnonzero(iteration.is_state).tolist():
            basis = iteration.request.settings[row].basis
            _, counts = pooled.setdefault(basis.tobytes(), (basis, np.zeros(self._plan.dim)))
            counts += table[row]
        measured = [(basis, n / n.sum()) for basis, n in pooled.values() if n.any()]
        basis, frequencies = max(measured, key=lambda pair: pair[1].max())
        self.current = basis[:, frequencies.argmax()]
        self._start_frequency = float(frequencies.max())

    def _step(self, iteration: Iteration) -> None:
        derived_from = iteration.request.derived_from
        vector = derived_from["start"] if self.current is None else self.current
        objectives, table = [], iteration.counts.table(self._plan.dim)
        for setting, counts in zip(iteration.request.settings[:2], table, strict=False):
            if total := counts.sum():
                frequency = counts[0] / total
                self._frequency_sum += frequency
                self._probes += 1
                probe = setting.basis[:, 0]
                deflation = sum(abs(np.vdot(probe, found)) ** 2 for found in self.vectors)
                objectives.append(frequency - deflation)
        if len(objectives) == 2:
            gains = self._plan.gains
            slope = (objectives[0] - objectives[1]) / (2 * self.perturbation_size)
            step_size = gains.step_size / (self.steps + 1) ** gains.step_decay
            vector = normalized(vector + step_size * slope * derived_from["direction"])
        self.current = vector
        self.steps += 1
        if self.steps == self._steps_per_vector:
            self.vectors.append(vector)
            self.values.append(self.current_value)
            self.current, self.steps = None, 0
            self._frequency_sum, self._probes, self._start_frequency = 0.0, 0, 0.0


def normalized(vector: np.ndarray) -> np.ndarray:
    """Return the vector at unit length."""
    return vector / np.sqrt(np.vdot(vector, vector).real)
