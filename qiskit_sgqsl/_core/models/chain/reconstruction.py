"""The fit of many qubits: its leading eigenvector and weights, or why the counts give none."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from uncertainties import UFloat

from qiskit_sgqsl._core.faults.fit import fit_gate_errors
from qiskit_sgqsl._core.local.expectation import decided_expectation
from qiskit_sgqsl._core.local.reconstruction import LocallyTestedReconstruction, check_product_bases
from qiskit_sgqsl._core.models.chain import windows
from qiskit_sgqsl._core.models.chain.coherence import Block
from qiskit_sgqsl._core.models.chain.far_links import FarLinks, far_links
from qiskit_sgqsl._core.models.chain.guide import Guide, rows_by_purpose
from qiskit_sgqsl._core.models.chain.likelihood import Shots
from qiskit_sgqsl._core.models.chain.scrambling import scrambling
from qiskit_sgqsl._core.models.chain.search import MOST_BOND, Search, search
from qiskit_sgqsl._core.models.chain.shadow import direct_weight
from qiskit_sgqsl._core.numerics.gates import Gates
from qiskit_sgqsl._core.numerics.mps import MPS, to_vector
from qiskit_sgqsl._core.numerics.mps import overlap as inner_product
from qiskit_sgqsl._core.numerics.side_by_side import one_worker
from qiskit_sgqsl._core.numerics.stabilizers import Stabilizers
from qiskit_sgqsl._core.numerics.threads import single_threaded
from qiskit_sgqsl._core.records import Records
from qiskit_sgqsl._core.results.gate_error import GateError, Place
from qiskit_sgqsl._core.results.reconstruction import Verdict, Weight
from qiskit_sgqsl._core.run.bases import Basis
from qiskit_sgqsl._core.run.design import LEAST_BASES_OF_A_CHIP, LEAST_RANDOM_BASES
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._core.sizes import WHOLE, size_of
from qiskit_sgqsl._core.stabilizer.direct import own_elements
from qiskit_sgqsl._core.stabilizer.fidelity import GroupFit, circuit_as_run, sampled_fidelity
from qiskit_sgqsl._core.stabilizer.parity_scan import scanned_fidelity
from qiskit_sgqsl._core.stabilizer.parts import generators_hold
from qiskit_sgqsl._core.target import MOST_VECTOR_QUBITS, Target
from qiskit_sgqsl._core.validation import NotLearnedError

# Past this expected error of the vector, bars stop holding.
_MOST_ERROR = 0.2
# The same for the weight's relative bar, much of which is a bound on far faults and not noise.
_MOST_WEIGHT_ERROR = 1 / 3
# Far links up to this strength go into the bars.
_MOST_FAR_LINKS = 0.02
# Below this weight in some window, a vector need not be the leading one.
_DOMINANT = 0.55

_NOT_SHORT = "The state is not short-ranged along the order of the measured qubits"


_INDEPENDENT = (
    f"Errors that are {windows.WIDEST} or more qubits apart are independent, as far as tested."
)
_MODELLED = "Outside the few product states of a GHZ or a W state, the fitted state holds."


class ChainReconstruction(LocallyTestedReconstruction):
    """The leading eigenvector of many qubits. Their parts are fitted apart, by ``reduced``."""

    _COSTLY = ("_search", "_windows", "_far_links")
    _COSTLY_TYPES = (Search, windows.WindowWeight, FarLinks)
    # Gates that may have made the state. They only spare a search that the counts show to be vain.
    hint: Gates | None = None
    _group_fit: tuple[Target | None, GroupFit | None] = None, None

    @staticmethod
    def check_bases(bases: Sequence[Basis], plan: Plan) -> bool:
        """Refuse a user's bases that are entangled."""
        return check_product_bases(bases)

    @cached_property
    @single_threaded()
    @one_worker()
    def refusal(self) -> str | None:
        """Why the counts give no leading eigenvector, or ``None`` if they do."""
        least = LEAST_RANDOM_BASES if self.is_guided else LEAST_BASES_OF_A_CHIP
        if self._random.distinct_bases < least or not self._random.is_random:
            return (
                f"These bases do not determine the whole state: it takes {least} or more, drawn at "
                "random for each qubit"
            )
        if self.readout_problem and self.plan.readout.is_mitigated:
            return self.readout_problem.rstrip(".")
        if self._shows_too_much_entanglement() or self._search.is_too_entangled:
            return f"{_NOT_SHORT}: it needs a bond dimension of {MOST_BOND} or more"
        if self._search.error > _MOST_ERROR:
            return (
                "Two halves of the counts give different leading vectors: the state has no "
                "dominant one, is not short-ranged, or needs more copies"
            )
        if refusal := self._far_refusal():
            return refusal
        if self._block is not None and self._block.share_of(self.vector) < _DOMINANT:
            return f"{_NOT_SHORT}, nor near a GHZ or a W state"
        if self._fit_error > _MOST_ERROR:
            return "The long-range coherence is not seen above the noise, so no vector leads"
        if self._block is None and self._windows.closure > _MOST_ERROR:
            return f"{_NOT_SHORT}: windows of {windows.WIDEST} qubits do not determine its vector"
        if (weight := self.weight.value).s > _MOST_WEIGHT_ERROR * weight.n:
            return "The leading vector's weight does not settle: it needs more copies or less noise"
        return None

    def _shows_too_much_entanglement(self) -> bool:
        """Return whether the counts have the generators of a state that no allowed bond holds."""
        labels, circuit = self.plan.stabilizers, circuit_as_run(self.plan, None) or self.hint
        group = (
            Stabilizers.of_labels(labels)
            if labels
            else circuit and Stabilizers.of_gates(circuit, self.plan.qubits)
        )
        if not group:
            return False
        cut = max(range(1, self.plan.qubits, self.plan.qubits // 8), key=group.entanglement)
        if 2 ** group.entanglement(cut) < MOST_BOND:
            return False
        if labels:
            return generators_hold(self.records, group, own_elements(self.records))
        crosses = group.letters[:, :cut].any(axis=1) & group.letters[:, cut:].any(axis=1)
        found = (
            decided_expectation(self.records, [(label[1:], 1)])
            for label in compress(group.labels, np.ravel(crosses))
        )
        return all(not undecided and abs(value.n) > 0.3 + 3 * value.s for value, undecided in found)

    def _far_refusal(self) -> str | None:
        name = self.plan.qubit_name
        if self._windows.weakest < _DOMINANT:
            first = self._windows.weakest_start
            return (
                f"No vector dominates on the qubits {name(first)} to "
                f"{name(first + windows.NARROWEST)}: they are strongly mixed, or entangled with "
                "qubits that are far off in the order"
            )
        if self._far_links.strength > _MOST_FAR_LINKS:
            first, second = map(name, self._far_links.strongest)
            return f"{_NOT_SHORT}: far qubits are correlated, most of all {first} and {second}"
        return None

    @property
    def is_guided(self) -> bool:
        """Whether a long-range coherence was measured in bases of its own."""
        return self._block is not None

    @property
    def vector(self) -> MPS:
        """The leading eigenvector."""
        return self._search.mean

    @property
    def vector_error(self) -> float:
        """Its expected 1 − overlap² with the true one, if all that is unseen is coherent."""
        return self._fit_error + self._unseen

    @cached_property
    @single_threaded()
    def _fit_error(self) -> float:
        error = self._search.error + self._far_links.strength
        # Both halves began at the block's vector, so they do not show all of its noise.
        return error + (self._block.vector_error(self._residuals) if self._block else 0)

    @cached_property
    @single_threaded()
    def _unseen(self) -> float:
        """The weight of a distant branch, whose coherence with the vector no basis has read."""
        if self.is_guided:
            return 0.0
        links, burst = self._far_links, self.records.readout.burst
        fitted = self._search.distant_branch
        on_some, on_all = links.likeliest_fault, links.fault_on_all
        # The fit finds a branch only where single qubits tell it from the vector. Those are then
        # flipped outright, and their covariances are p itself, and not a Pauli error's 4p/9.
        if 4 * fitted > max(on_some, on_all):
            on_some, on_all = on_some * 4 / 9, on_all * 4 / 9
        branch = max(fitted, on_some) - burst
        # A fault on all qubits counts only if it seems to leave a state of its own.
        if (largest := max(branch, on_all - burst)) > self._fit_error:
            found = scrambling(self._shots, self._halves, self.vector)
            branch = 0 if found.is_white else largest if found.is_structured else branch
        # A branch of more than half would lead.
        return float(np.clip(branch, 0, 0.5))

    @cached_property
    @single_threaded()
    def weight(self) -> Weight:
        """Its eigenvalue."""
        found = self._in_block(self.vector) if self._block else self._in_windows()
        if self.plan.qubits <= MOST_VECTOR_QUBITS:
            direct = direct_weight(self._random, to_vector(self.vector), self.error_scale)
            is_refuted = abs(direct.n - found.value.n) > 2 * np.hypot(direct.s, found.value.s)
            found = Weight(direct) if is_refuted or direct.s < found.value.s else found
        # A vector that is off by ε has the weight λ(1 − ε), and having been fitted to these shots
        # it gains up to as much again.
        missed = self._factor(1, "vector", 2 * self._fit_error)
        # A coherent branch raises it by up to 1/(1 − p), which is well within ±2σ.
        missed *= self._factor(1, "distant branch", self._unseen / (1 - self._unseen) / 1.5)
        return Weight(self.unleaked(found.value * missed), found.assumption)

    @single_threaded()
    def fidelity(self, target: Target) -> Weight:
        """Return the fidelity to a target, in the way that assumes least."""
        value, assumption, direct = self._fidelity(target)
        return Weight(
            self.unleaked(value), assumption, None if direct is None else self.unleaked(direct)
        )

    def group_fit(self, target: Target) -> GroupFit | None:
        """Return what the run's elements say of a stabiliser state. The last one is kept."""
        if self._group_fit[0] is not target:
            self._group_fit = target, GroupFit.of(self.records, target)
        return self._group_fit[1]

    @single_threaded()
    def gate_errors(self, target: Target | None) -> dict[Place, GateError]:
        """Return the error of each qubit and gate, or raise why there are none."""
        if (gates := circuit_as_run(self.plan, target)) is None:
            raise NotLearnedError("the circuit is not known, or is not unitary")
        if self.readout_problem and not self.plan.readout.is_mitigated:
            raise NotLearnedError("the readout is not mitigated")
        records, along = self.records, None
        if self.plan.stabilizers and (own := Stabilizers.of_gates(gates, self.plan.qubits)):
            # The circuit's own state counts here. Mostly that is the target, whose fit is kept.
            is_target = target and target.stabilizers and own.is_same(target.stabilizers)
            along = self.group_fit(target if target and is_target else Target(self.plan.dim, gates))
        if along and along.model:
            rows = np.arange(records.counts.length)
            records = records.of_rows(~np.isin(rows, own_elements(records).rows))
        return fit_gate_errors(records, gates, along)

    def _fidelity(self, target: Target) -> Weight:
        if fit := self.group_fit(target):
            return fit.fidelity
        if sampled := sampled_fidelity(self.records, target):
            return sampled
        if (scanned := scanned_fidelity(self.records, target, self.error_scale)) is not None:
            return Weight(scanned)
        if self._block and target.mps and self._block.share_of(target.mps) > 1 - _MOST_ERROR / 2:
            return self._in_block(target.mps)
        if target.vector is not None:
            direct = direct_weight(self._random, target.vector, self.error_scale)
            if self._random.is_random or direct.s < _MOST_ERROR / 2:
                return Weight(direct)
        if self.refusal:
            raise NotLearnedError(f"The fidelity to this target is not available. {self.refusal}.")
        if target.mps is None:
            raise NotLearnedError(
                "The fidelity is not available: the target is mixed, or too entangled for an MPS."
            )
        shared, error = min(abs(inner_product(target.mps, self.vector)) ** 2, 1), self._fit_error
        # An error δ of the vector moves an overlap² s by 2√(s(1 − s)) times its part along one
        # real direction. It is spread over two or more for each qubit, so over 16 at the least.
        turned = 2 * np.sqrt(shared * (1 - shared) * error / 16) + error * shared
        # The other eigenvalues are at most what the weakest window has left, and ±2σ spans that.
        rest = (1 - shared) * max(1 / self._windows.weakest - 1, 0)
        # A coherent distant branch adds up to 2√(s(1 − s)p/(1 − p)), which is well within ±2σ.
        rest += 3 * np.sqrt(shared * (1 - shared) * self._unseen / (1 - self._unseen))
        factor = self._factor(shared, ("overlap", shared), np.hypot(turned, rest / 2))
        found = self._in_block(self.vector) if self._block else self._in_windows()
        return Weight(found.value * factor * self._factor(1, "vector", 2 * error), found.assumption)

    def _in_block(self, vector: MPS) -> Weight:
        assert self._block is not None

        value = self._block.weight(vector, self._search.models[0], self._residuals)
        return Weight(value, _MODELLED)

    def _in_windows(self) -> Weight:
        found, faults = self._windows, self._far_links
        weight = float(np.exp(found.logarithm + faults.shared_faults))
        # A share 1 − tr σ²/2 of the Pauli terms acts on a qubit in the state σ, so at most ¾.
        errors = self._random.readout.errors_of_weight(weight, 0.75)
        # ±2σ spans the closure, none to twice the faults that are found, and one that is missed.
        by_faults = np.hypot(faults.shared_faults, faults.missed_faults) / 2
        relative = found.noise, found.bias, found.closure / 2, by_faults
        errors["windows"] = weight * float(np.linalg.norm(relative))
        return Weight(self._random.errors.value(weight, np.zeros(1), errors), _INDEPENDENT)

    def _factor(self, value: float, cause: Hashable, error: float) -> UFloat:
        return self.records.errors.value(value, np.zeros(1), {cause: error})

    def reduced(self, qubits: Sequence[int]) -> Records:
        """Return the records of some qubits. Only a whole state can use the guided bases too."""
        records = self.records if size_of(2 ** len(qubits)) == WHOLE else self._random
        return records.marginal(qubits)

    @property
    def stopping_infidelity(self) -> float:
        """The error of the leading vector."""
        return 1.0 if self.refusal else self.vector_error

    @property
    def typical_error(self) -> float:
        """About the bar of a local result, times the qubits whose misreads add up."""
        return self.plan.qubits / np.sqrt(self.records.counts.totals.sum())

    @cached_property
    @single_threaded()
    def verdict(self) -> Verdict:
        """Whether one state explains the counts of each qubit and of each two neighbours."""
        return self._verdict()

    @cached_property
    def _random(self) -> Records:
        return rows_by_purpose(self.records)[0]

    @cached_property
    def _block(self) -> Block | None:
        guide = Guide.of_job(self.records.derived_from[-1])
        guided = rows_by_purpose(self.records)[1]
        return block if guide and guided and (block := Block(guided, guide)).is_measured else None

    @cached_property
    def _residuals(self) -> np.ndarray:
        assert self._block is not None
        return self._block.residuals(self._search.models[0])

    @cached_property
    def _shots(self) -> Shots:
        return Shots(self.records)

    @cached_property
    def _halves(self) -> list[np.ndarray]:
        halves, entries = self.records.halves, self._shots.entries
        return [entries[halves[self.records.counts.rows[entries]] == half] for half in (0, 1)]

    @cached_property
    @single_threaded()
    def _search(self) -> Search:
        start = None if self._block is None else self._block.leading_vector()
        return search(self._shots, self._halves, start)

    @cached_property
    def _windows(self) -> windows.WindowWeight:
        return windows.window_weight(self._random, self.vector)

    @cached_property
    def _far_links(self) -> FarLinks:
        return far_links(self._shots, self._halves, self.vector, self._search.models[0])
