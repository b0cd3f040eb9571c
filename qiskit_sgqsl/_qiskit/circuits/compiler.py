"""Compile settings to circuits that a device accepts, transpiling the preparation only once."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector
from qiskit.transpiler import CouplingMap, StagedPassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes.routing.algorithms import ApproximateTokenSwapper

from qiskit_sgqsl._core.run.bases import Setting
from qiskit_sgqsl._core.run.plan import Plan
from qiskit_sgqsl._qiskit.circuits import subtarget
from qiskit_sgqsl._qiskit.circuits.basis_change import (
    basis_change,
    read_again,
    result_register,
    rotation_angles,
    unitary_change,
)
from qiskit_sgqsl._qiskit.circuits.native_rotation import native_rotation
from qiskit_sgqsl._qiskit.circuits.preparation import Preparation
from qiskit_sgqsl._qiskit.circuits.sweep import Program, Unbound, bound


@dataclass(frozen=True)
class Layout:
    """The classical bits of a circuit.

    Attributes:
        offset: How many come before the measured qubits'.
        conditions: The index of each conditional bit, or ``None`` for one that nothing writes.
        post_select: The index and the value of each bit that a shot must have to be kept.
    """

    offset: int
    conditions: Sequence[int | None]
    post_select: Sequence[Sequence[int]] = ()

    def outcomes(self, counts: Mapping[int, float], qubits: int) -> Mapping[int, float]:
        """Return counts by outcome. Its bits: the qubits', the conditions', then 1 if dropped."""
        if not self.offset:
            return counts
        known = [(qubits + i, bit) for i, bit in enumerate(self.conditions) if bit is not None]
        mask = sum(1 << bit for bit, _ in self.post_select)
        wanted = sum(value << bit for bit, value in self.post_select)
        found: dict[int, float] = defaultdict(float)
        for key, count in counts.items():
            dropped = (key & mask != wanted) << qubits + len(self.conditions)
            conditions = sum((key >> bit & 1) << at for at, bit in known)
            found[dropped | conditions | key >> self.offset] += count
        return found


class Compiler:
    """Builds the device circuits of one experiment.

    Args:
        preparation: What to prepare, and where.
        plan: The plan of the run.
        target: The device, if it is known.
        transpile_options: The user's options, and the backend's plugin for translation.
        scheduling_plugin: The backend's own last stage, which may merge pulses.
        may_leave: Whether it may route through qubits that are not the experiment's own.

    Attributes:
        dead_gates: The qubits of each gate with an error of 1 that could not be avoided.
        region: The device's qubits that the circuits may act on.
        readout_qubits: Where the state is after the preparation, lowest bit first.
    """

    def __init__(
        self,
        preparation: Preparation,
        plan: Plan,
        target: Target | None,
        transpile_options: Mapping[str, Any],
        *,
        scheduling_plugin: str | None = None,
        may_leave: bool = True,
    ) -> None:
        self._scheduling_plugin = scheduling_plugin
        physical, measured = preparation.physical_qubits, preparation.measured_physical_qubits
        self._options = {"seed_transpiler": 0, **transpile_options}
        target = subtarget.effective_target(target, self._options)
        self._width = max(physical) + 1
        place = dict(zip(preparation.circuit.qubits, physical, strict=True))
        placed = [(each, [place[bit] for bit in each.qubits]) for each in preparation.circuit.data]
        groups = [[qubit] for qubit in measured]
        groups += [qubits for each, qubits in placed if qubits and each.name != "barrier"]
        if plan.method != "product":
            groups.append(measured)
        self.dead_gates: set[frozenset[int]] = set()
        if target is None:
            self.region = sorted({qubit for group in groups for qubit in group})
            self._target = None
        else:
            if target.num_qubits and self._width > target.num_qubits:
                raise ValueError(
                    f"The backend has no qubit {max(physical)}: its qubits are 0 to "
                    f"{target.num_qubits - 1}."
                )
            _require_working(target, {qubit for group in groups for qubit in group})
            self.region, self.dead_gates = subtarget.connected_region(
                target, physical, groups, may_leave=may_leave
            )
            self._target = subtarget.restricted_target(target, self.region, self.dead_gates)
            self._width = max(self._width, self.region[-1] + 1)

        local = _empty_like(preparation.circuit, len(self.region))
        for variable in preparation.circuit.iter_declared_vars():
            local.add_uninitialized_var(variable)
        for stretch in preparation.circuit.iter_declared_stretches():
            local.add_stretch(stretch)
        for instruction, qubits in placed:
            positions = [self.region.index(qubit) for qubit in qubits if qubit in self.region]
            if instruction.name != "barrier":
                local.append(instruction.operation, positions, instruction.clbits)
            elif positions:
                local.barrier(positions)
        # An assignment matrix belongs to particular qubits, so routing must not move the readout.
        is_known = plan.readout.known is not None
        self._reads_twice = plan.readout.reads_twice
        self._readout_is_pinned = plan.readout.is_mitigated
        prepared, moved_to = self._transpile(local, self._pass_manager(), move_back=is_known)
        self._positions = [moved_to[self.region.index(qubit)] for qubit in measured]
        self.readout_qubits = tuple(self.region[position] for position in self._positions)
        self._angles = ParameterVector("angle", 3 * len(measured))
        self._rotation = native_rotation(self._target)

        self._register = result_register(preparation.circuit, len(measured))
        self._blank = QuantumCircuit(
            QuantumRegister(self._width, "q"), self._register, name="sgqsl"
        )
        self._prepared = _empty_like(preparation.circuit, self._width)
        self._prepared.add_register(self._register)
        self._prepared.compose(prepared, self.region, local.clbits, inplace=True)
        self._prepared.barrier(self.readout_qubits)
        kept = {bit: index for index, bit in enumerate(local.clbits)}
        conditions = [kept.get(preparation.circuit.clbits[bit]) for bit in preparation.conditions]
        selected = [
            [kept[preparation.circuit.clbits[bit]], value] for bit, value in preparation.post_select
        ]
        self._state_layout = Layout(local.num_clbits, conditions, selected)

    @property
    def has_control_flow(self) -> bool:
        """Whether the circuits have conditions or loops."""
        return bool(self._prepared.has_control_flow_op())

    @property
    def couplings(self) -> tuple[tuple[int, int], ...]:
        """The coupled pairs, as positions among the measured qubits.

        Where all pairs are coupled, it is those that share a gate, if they are few.
        """
        place = {qubit: index for index, qubit in enumerate(self.readout_qubits)}
        coupling = self._target and self._target.build_coupling_map()
        by_device = [[self.region[each] for each in edge] for edge in coupling or ()]
        gates = (each for each in self._prepared.data if each.name != "barrier")
        by_gates = [[self._prepared.find_bit(bit).index for bit in each.qubits] for each in gates]
        for edges in (by_device, by_gates):
            inside = (sorted(place[q] for q in edge) for edge in edges if place.keys() >= set(edge))
            pairs = sorted({(edge[0], edge[1]) for edge in inside if len(edge) == 2})
            # A square lattice has two for each qubit.
            if 0 < len(pairs) <= 3 * len(place):
                return tuple(pairs)
        return ()

    @property
    def routed(self) -> QuantumCircuit:
        """The preparation as it runs."""
        return self._prepared

    def compile(self, settings: Sequence[Setting]) -> list[QuantumCircuit]:
        """Return a circuit for each setting."""
        return list(map(bound, self.programs(settings)))

    def programs(self, settings: Sequence[Setting]) -> list[Program]:
        """Return the same, with rotations left unbound. A setting that recurs is compiled once."""
        compiled = {setting: self._compile(setting) for setting in dict.fromkeys(settings)}
        is_repeated = len(compiled) < len(settings)
        return [copy.copy(compiled[each]) if is_repeated else compiled[each] for each in settings]

    def layout(self, setting: Setting) -> Layout:
        """Return where the outcome is among the classical bits of a setting's circuit."""
        return self._state_layout if setting.prepared is None else Layout(0, ())

    def _compile(self, setting: Setting) -> Program:
        if setting._is_idle:
            return self._calibration(self._blank.compose(self._readout_circuit), setting)
        if angles := rotation_angles(setting):
            is_calibration = setting.prepared is not None
            template, used = self._calibration_template if is_calibration else self._state_template
            program = Unbound(template, np.array(self._rotation.values(angles))[used])
            # Calibration circuits are few, and their order counts.
            return self._calibration(bound(program), setting) if is_calibration else program
        if self._takes_unitaries and len(self._positions) > 1:
            # A simulator's time goes into building its circuits, so skip all that can be skipped.
            circuit = self._prepared.copy()
            circuit.append(unitary_change(setting), self.readout_qubits, copy=False)
            circuit.data.extend(self._readout_circuit.data)
            return circuit
        return self._measured(self._prepared, basis_change(setting, len(self._positions)))

    @cached_property
    def _takes_unitaries(self) -> bool:
        qubits = tuple(self._positions)
        return self._target is None or self._target.instruction_supported("unitary", qubits)

    @cached_property
    def _readout_circuit(self) -> QuantumCircuit:
        circuit = self._blank.copy()
        circuit.measure(self.readout_qubits, self._register)
        return circuit

    @cached_property
    def _state_template(self) -> tuple[QuantumCircuit, list[int]]:
        return _with_used_angles(self._rotated(self._prepared))

    @cached_property
    def _calibration_template(self) -> tuple[QuantumCircuit, list[int]]:
        return _with_used_angles(self._rotated(self._blank))

    def _calibration(self, circuit: QuantumCircuit, setting: Setting) -> QuantumCircuit:
        if self._reads_twice and not setting._reads_once:
            read_again(circuit, self.readout_qubits)
        return circuit

    def _rotated(self, start: QuantumCircuit) -> QuantumCircuit:
        rotations = QuantumCircuit(len(self._positions))
        for qubit in range(len(self._positions)):
            self._rotation.add(rotations, qubit, *self._angles[3 * qubit : 3 * qubit + 3])
        return self._measured(start, rotations)

    def _measured(self, start: QuantumCircuit, change: QuantumCircuit) -> QuantumCircuit:
        """Return ``start``, then the basis change, then the readout of the qubits it ends on."""
        local = QuantumCircuit(len(self.region))
        local.compose(change, self._positions, inplace=True)
        positions = self._positions
        if not self._is_native(local):
            manager = self._measurement_pass_manager
            local, moved_to = self._transpile(local, manager, move_back=self._readout_is_pinned)
            positions = [moved_to[position] for position in positions]
            if self._scheduling_plugin and not local.parameters:
                local = self._with_merged_pulses(local)
        # A symbolic phase has a term for each qubit, and binding it would take most of the time.
        local.global_phase = 0
        circuit = start.compose(local, self.region, copy=False)
        circuit.measure([self.region[position] for position in positions], self._register)
        return circuit

    def _with_merged_pulses(self, change: QuantumCircuit) -> QuantumCircuit:
        """Return a basis change after the plugin, which drops what the readout cannot see."""
        measured = QuantumCircuit(change.num_qubits, change.num_qubits).compose(change)
        measured.measure(measured.qubits, measured.clbits)
        merged = QuantumCircuit(change.num_qubits)
        for each in self._merging_pass_manager.scheduling.run(measured).data:
            if each.name != "measure":
                merged.append(each.operation, [measured.find_bit(q).index for q in each.qubits])
        return merged

    @cached_property
    def _merging_pass_manager(self) -> StagedPassManager:
        return self._pass_manager(optimization_level=2, scheduling_method=self._scheduling_plugin)

    def _is_native(self, circuit: QuantumCircuit) -> bool:
        return self._target is None or all(
            self._target.instruction_supported(
                instruction.name, tuple(circuit.find_bit(bit).index for bit in instruction.qubits)
            )
            for instruction in circuit.data
        )

    @cached_property
    def _measurement_pass_manager(self) -> StagedPassManager:
        # A synthesised basis change is ours to optimise, whatever is asked for the preparation.
        return self._pass_manager(optimization_level=2, qubits_initially_zero=False)

    def _pass_manager(self, **overrides: Any) -> StagedPassManager:
        layout = {"initial_layout": list(range(len(self.region)))} if self._target else {}
        return generate_preset_pass_manager(
            target=self._target, **layout, **(self._options | overrides)
        )

    def _transpile(
        self, circuit: QuantumCircuit, manager: StagedPassManager, *, move_back: bool
    ) -> tuple[QuantumCircuit, list[int]]:
        """Return the transpiled circuit, and the position at which each qubit ends."""
        transpiled = manager.run(circuit)
        unmoved = list(range(circuit.num_qubits))
        moved_to = transpiled.layout.final_index_layout() if transpiled.layout else unmoved
        if "translation_method" in self._options:
            # Where a target has no angle bounds a plugin keeps them, and optimising can undo that.
            # Its own repairs may leave gates that need translating, hence the second pass.
            transpiled = manager.translation.run(manager.translation.run(transpiled))
        if not move_back or moved_to == unmoved:
            return transpiled, moved_to
        coupling = self._target and self._target.build_coupling_map()
        graph = (coupling or CouplingMap.from_full(len(unmoved))).graph.to_undirected()
        swaps = QuantumCircuit(len(unmoved))
        homes = dict(zip(moved_to, unmoved, strict=True))
        for pair in ApproximateTokenSwapper(graph, seed=0).map(homes):
            swaps.swap(*pair)
        return transpiled.compose(self._pass_manager(optimization_level=0).run(swaps)), unmoved


def _with_used_angles(template: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
    return template, [angle.index for angle in template.parameters]


def _require_working(target: Target, qubits: Iterable[int]) -> None:
    """Refuse a qubit that is marked as faulty, for which a backend lists no readout."""
    if "measure" in target and (
        faulty := [q for q in sorted(qubits) if not target.instruction_supported("measure", (q,))]
    ):
        raise ValueError(f"The backend marks qubit(s) {faulty} as faulty. Choose other qubits.")


def _empty_like(circuit: QuantumCircuit, qubits: int) -> QuantumCircuit:
    """Return an empty circuit on other qubits, with the classical bits in use, all in registers."""
    empty = QuantumCircuit(qubits, name="sgqsl")
    # Some providers return only the bits that are written, so the others would shift the outcome.
    used = {bit for instruction in circuit.data for bit in instruction.clbits}
    keeps_all = circuit.has_control_flow_op() or circuit.num_vars
    empty.add_bits([bit for bit in circuit.clbits if keeps_all or bit in used])
    for register in circuit.cregs:
        if keeps_all or (register.size and used.issuperset(register)):
            empty.add_register(register)
    # A sampler reports registers only, which would shift the bits that follow a loose one.
    if loose := [bit for bit in empty.clbits if not empty.find_bit(bit).registers]:
        empty.add_register(ClassicalRegister(bits=loose, name="sgqsl_loose"))
    return empty
