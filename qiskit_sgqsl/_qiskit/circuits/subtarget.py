"""The part of a device that an experiment needs.

Compiling for that part alone is fast on a large device, and keeps routing among the experiment's
own qubits wherever they are connected.
"""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import rustworkx as rx
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import CouplingMap, Target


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
    target: Target, allowed: Sequence[int], groups: Iterable[Sequence[int]]
) -> list[int]:
    """Return the qubits of the groups, and those needed to connect each group within itself.

    Args:
        target: The device.
        allowed: The qubits that a path should keep to if it can.
        groups: Sets of qubits that gates act on together.
    """
    groups = set(map(tuple, groups))
    region = {qubit for group in groups for qubit in group}
    coupling = target.build_coupling_map()
    if coupling is not None:
        graph = coupling.graph.to_undirected()
        for first, second in graph.edge_list():
            detour = not {first, second} <= set(allowed)
            graph.update_edge(first, second, float(len(graph)) if detour else 1.0)
        for first, second in {(group[0], other) for group in groups for other in group[1:]}:
            paths = rx.dijkstra_shortest_paths(graph, first, second, weight_fn=float)
            if second not in paths:
                raise ValueError(f"Qubits {first} and {second} are not connected on this backend.")
            region.update(paths[second])
    return sorted(region)


def restricted_target(target: Target, region: Sequence[int]) -> Target:
    """Return the target of a region, whose qubit ``i`` is the device's ``region[i]``."""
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
        if inspect.isclass(operation) or target.qargs_for_operation_name(name) is None:
            if inspect.isclass(operation) or operation.num_qubits <= len(region):
                restricted.add_instruction(operation, name=name)
        elif inside := {
            tuple(position[qubit] for qubit in qubits): details
            for qubits, details in target[name].items()
            if position.keys() >= set(qubits)
        }:
            restricted.add_instruction(operation, inside, name=name)
    return restricted
