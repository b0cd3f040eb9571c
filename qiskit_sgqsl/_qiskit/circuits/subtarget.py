"""The part of a device that an experiment needs.

Compiling for that part alone is fast on a large device, and keeps routing among the experiment's
own qubits wherever they are connected.
"""

import inspect
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any

import rustworkx as rx
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import CouplingMap, Target

from qiskit_sgqsl._qiskit.compat import private_api


def effective_target(target: Target | None, options: dict[str, Any]) -> Target | None:
    """Fold the transpile options that describe a device into the target, and remove them."""
    target = options.pop("target", None) or target
    gates, coupling = options.pop("basis_gates", None), options.pop("coupling_map", None)
    if gates is None and coupling is None:
        return target
    if coupling is None:
        coupling = target and target.build_coupling_map()
    elif not isinstance(coupling, CouplingMap):
        coupling = CouplingMap(coupling)
    if gates is None:
        names = target.operation_names if target else ("u", "cx")
        standard = get_standard_gate_name_mapping()
        gates = [name for name in names if name in standard and 0 < standard[name].num_qubits < 3]
    gates = sorted({*gates, "measure", "reset", "delay"})
    return Target.from_configuration(gates, coupling_map=coupling)


def connected_region(
    target: Target, allowed: Sequence[int], groups: Iterable[Sequence[int]], *, may_leave: bool
) -> tuple[list[int], set[frozenset[int]]]:
    """Return the qubits that connect each group within itself, and the dead gates among them.

    A gate with an error of 1 is dead, or its calibration is stale. Only those that no path can
    avoid are returned, each as the set of its qubits.

    Args:
        target: The device.
        allowed: The qubits that a path should keep to if it can.
        groups: Sets of qubits that gates act on together.
        may_leave: Whether a path should leave the allowed qubits sooner than use a dead gate.
    """
    groups = set(map(tuple, groups))
    region = {qubit for group in groups for qubit in group}
    coupling = target.build_coupling_map()
    dead = _dead_gates(target)
    used: set[frozenset[int]] = set()
    if coupling is not None:
        graph = coupling.graph.to_undirected(multigraph=False)
        bad, worse = float(len(graph)), float(len(graph)) ** 2
        for edge in graph.edge_list():
            is_dead = any(frozenset(qubits) in dead for qubits in (edge, edge[:1], edge[1:]))
            is_detour = not set(edge) <= set(allowed)
            costs = (worse, bad) if may_leave else (bad, worse)
            graph.update_edge(*edge, 1 + is_dead * costs[0] + is_detour * costs[1])
        for first, second in {(group[0], other) for group in groups for other in group[1:]}:
            paths = rx.dijkstra_shortest_paths(graph, first, second, weight_fn=float)
            if second not in paths:
                raise ValueError(f"Qubits {first} and {second} are not connected on this backend.")
            region.update(paths[second])
            used.update(map(frozenset, pairwise(paths[second])))
    return sorted(region), dead & (used | {frozenset([qubit]) for qubit in region})


def _dead_gates(target: Target) -> set[frozenset[int]]:
    """Return the qubits with any dead gate, and the pairs with no live one."""
    gates = [
        (frozenset(qubits), _is_dead(details))
        for name, by_qubits in target.items()
        for qubits, details in by_qubits.items()
        if qubits is not None and name != "measure"
    ]
    live_pairs = {qubits for qubits, is_dead in gates if len(qubits) > 1 and not is_dead}
    return {qubits for qubits, is_dead in gates if is_dead} - live_pairs


def _is_dead(details: object) -> bool:
    return (getattr(details, "error", None) or 0) >= 1


def restricted_target(
    target: Target, region: Sequence[int], needed: Collection[frozenset[int]] = ()
) -> Target:
    """Return the target of a region, whose qubit ``i`` is the device's ``region[i]``.

    Dead two-qubit gates are left out, so that routing avoids them, unless their pair is ``needed``.
    """
    position = {qubit: index for index, qubit in enumerate(region)}
    properties = target.qubit_properties
    restricted = Target(
        num_qubits=len(region),
        dt=target.dt,
        qubit_properties=[properties[qubit] for qubit in region] if properties else None,
        **vars(target.timing_constraints()),
    )
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        bounds = private_api.angle_bounds(target, name)
        # Qiskit 2.1 has no angle bounds, nor the argument for them.
        options = {"name": name, "angle_bounds": bounds} if bounds else {"name": name}
        if inspect.isclass(operation) or target.qargs_for_operation_name(name) is None:
            if inspect.isclass(operation) or operation.num_qubits <= len(region):
                restricted.add_instruction(operation, **options)
        elif inside := {
            tuple(position[qubit] for qubit in qubits): details
            for qubits, details in target[name].items()
            if position.keys() >= set(qubits)
            and not (len(qubits) > 1 and _is_dead(details) and frozenset(qubits) not in needed)
        }:
            restricted.add_instruction(operation, inside, **options)
    return restricted
