"""Take one component's data out of a composite's, whether or not its results were flattened."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit.result import marginal_distribution
from qiskit_experiments.framework import ExperimentData

from qiskit_sgqsl._core.storage.encoding import Json

# The components of a ``MitigatedStateTomography``, which counts as one experiment.
MITIGATED_PARTS = ["LocalReadoutError", "StateTomography"]


def component_entries(entries: Sequence[Json], index: int) -> list[Json]:
    """Return the entries of one component, with its own bits and metadata."""
    found = []
    for entry in entries:
        label = entry["metadata"]
        if index in label.get("composite_index", ()):
            place = label["composite_index"].index(index)
            own = entry | {"metadata": label["composite_metadata"][place]}
            if "composite_clbits" in label and "counts" in entry:
                own["counts"] = marginal_distribution(
                    entry["counts"], label["composite_clbits"][place]
                )
            found.append(own)
    return found


def state_components(metadata: Mapping[str, Any], kind: str = "") -> Iterator[tuple[int, ...]]:
    """Yield the indices that lead to each experiment that learns a state."""
    kinds = metadata.get("component_types")
    if kinds is None or kinds == MITIGATED_PARTS:
        if kinds or "sgqsl_version" in metadata or kind == "StateTomography":
            yield ()
        return
    for index, own in enumerate(metadata["component_metadata"]):
        yield from ((index, *rest) for rest in state_components(own, kinds[index]))


def component_data(data: ExperimentData, component: int | Sequence[int] | None) -> ExperimentData:
    """Return the data of a component, or of the only one that learns a state if none is named."""
    paths = list(state_components(data.metadata))
    path: Any = tuple(component) if isinstance(component, list | tuple) else (component,)
    if component is None and len(paths) <= 1:
        path = paths[0] if paths else ()
    elif path not in paths:
        named = [each[0] if len(each) == 1 else each for each in paths if each]
        raise ValueError(
            f"component must be one of {named}, the components that learn a state, got {component}."
        )
    for index in path:
        data = _child(data, index)
    return data


def _child(data: ExperimentData, index: int) -> ExperimentData:
    entries, children = component_entries(data.data(), index), data.child_data()
    places = data.metadata.get("component_child_index")
    child = ExperimentData(backend=data.backend)
    if data.experiment is not None:
        child = ExperimentData(data.experiment.component_experiment(index), data.backend)
    child.metadata.update(data.metadata["component_metadata"][index])
    if places and places[index] < len(children):
        # It has the options of the component's last analysis.
        child.metadata.update(children[places[index]].metadata)
    child.add_data(entries)
    return child
