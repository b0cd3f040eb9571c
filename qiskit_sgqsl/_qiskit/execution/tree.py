"""A tree of composite experiments, and which of its leaves' circuits can share a circuit or job."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit
from qiskit_experiments.framework import BaseExperiment, BatchExperiment, ParallelExperiment

from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.backends.job_results import merged_register_name

# The component indices that lead from the root to an experiment.
Address = tuple[int, ...]
# The leaves' circuits that run as one: each is an address and an index into that leaf's circuits.
Slot = list[tuple[Address, int]]


@dataclass(frozen=True)
class Leaf:
    """An experiment that is no composite, with the composites above it, from the root down."""

    experiment: BaseExperiment
    address: Address
    ancestors: tuple[BaseExperiment, ...]

    @property
    def runs_in_parallel(self) -> bool:
        """Whether it must keep to its own qubits."""
        return any(isinstance(ancestor, ParallelExperiment) for ancestor in self.ancestors)

    @property
    def job_group(self) -> Address:
        """The address of the experiment whose jobs it shares under ``separate_jobs``."""
        for depth, ancestor in enumerate(self.ancestors):
            if not ancestor.experiment_options.get("separate_jobs"):
                return self.address[:depth]
        return self.address

    def wrap(self, entry: Json) -> Json:
        """Return a data entry with its metadata nested as ``CompositeAnalysis`` expects."""
        root = (*self.ancestors, self.experiment)[0]
        return entry | {"metadata": nested_metadata(root, [(self.address, entry["metadata"], 0)])}


def leaves(
    experiment: BaseExperiment, address: Address = (), ancestors: tuple[BaseExperiment, ...] = ()
) -> Iterator[Leaf]:
    """Yield the leaves of a tree in order. A lone experiment is its own leaf."""
    if isinstance(experiment, ParallelExperiment | BatchExperiment):
        for index, component in enumerate(experiment.component_experiment()):
            yield from leaves(component, (*address, index), (*ancestors, experiment))
    else:
        yield Leaf(experiment, address, ancestors)


def arrange(
    experiment: BaseExperiment, sizes: Mapping[Address, int], address: Address = ()
) -> list[Slot]:
    """Lay out the leaves' circuits: side by side in a parallel experiment, in turn in a batch."""
    if not isinstance(experiment, ParallelExperiment | BatchExperiment):
        return [[(address, index)] for index in range(sizes.get(address, 0))]
    components = [
        arrange(component, sizes, (*address, index))
        for index, component in enumerate(experiment.component_experiment())
    ]
    if isinstance(experiment, BatchExperiment):
        return [slot for slots in components for slot in slots]
    return [
        [each for slot in row for each in slot] for row in zip_longest(*components, fillvalue=[])
    ]


def merge(circuits: Sequence[QuantumCircuit]) -> QuantumCircuit:
    """Return circuits on different qubits as a new one, with their classical bits in order."""
    if len(circuits) == 1:
        return circuits[0].copy()
    joint = QuantumCircuit(max(circuit.num_qubits for circuit in circuits), name="parallel")
    for part, circuit in enumerate(circuits):
        clbits = {bit: Clbit() for bit in circuit.clbits}
        joint.add_bits(list(clbits.values()))
        # Conditions refer to whole registers, so each gets a counterpart.
        for index, register in enumerate(circuit.cregs):
            bits = [clbits[bit] for bit in register]
            joint.add_register(ClassicalRegister(bits=bits, name=merged_register_name(part, index)))
        joint.compose(circuit, range(circuit.num_qubits), list(clbits.values()), inplace=True)
    return joint


def nested_metadata(
    experiment: BaseExperiment, members: Sequence[tuple[Address, Json, int]]
) -> Json:
    """Return the metadata by which ``CompositeAnalysis`` hands a circuit's counts to its leaves.

    Args:
        experiment: The root of a tree.
        members: For each leaf in the circuit, in order: its address, its own metadata and its
            number of classical bits.
    """
    if not members[0][0]:
        return members[0][1]
    metadata: Json = {"experiment_type": experiment.experiment_type}
    used = 0
    for index, group in groupby(members, key=lambda member: member[0][0]):
        below = [(address[1:], own, width) for address, own, width in group]
        bits = list(range(used, used := used + sum(width for _, _, width in below)))
        metadata.setdefault("composite_index", []).append(index)
        inner = nested_metadata(experiment.component_experiment(index), below)
        metadata.setdefault("composite_metadata", []).append(inner)
        if len(members) > 1:
            metadata.setdefault("composite_clbits", []).append(bits)
    return metadata


def confined(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """Return a circuit without the delays that scheduling put on other experiments' qubits."""
    own = {circuit.qubits[qubit] for qubit in qubits}
    result = circuit.copy_empty_like()
    for instruction in circuit.data:
        if own.issuperset(instruction.qubits):
            result.append(instruction)
        elif instruction.name != "delay":
            raise routed_outside(qubits)
    return result


def routed_outside(qubits: Sequence[int]) -> ValueError:
    """Return the error for a parallel component that needs qubits which are not its own."""
    return ValueError(
        f"The component on qubits {list(qubits)} would be routed through other qubits, which a "
        "parallel experiment cannot allow. Choose qubits that are connected."
    )
