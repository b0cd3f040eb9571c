"""Read a finished ``StateTomography`` or ``MitigatedStateTomography`` as a run of our own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.providers import BackendV2, JobStatus
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.framework import BatchExperiment, ExperimentData

from qiskit_sgqsl._core.inputs.pauli_counts import pauli_run
from qiskit_sgqsl._core.model_table import model_for
from qiskit_sgqsl._core.run.readout import mitigator_matrix
from qiskit_sgqsl._core.storage.encoding import Json
from qiskit_sgqsl._qiskit.backends.device import Device
from qiskit_sgqsl._qiskit.backends.noise import reported_misread_rate
from qiskit_sgqsl._qiskit.circuits.preparation import MAX_CONDITIONS
from qiskit_sgqsl._qiskit.compat import private_api
from qiskit_sgqsl._qiskit.results.entries import StoredRun

_MITIGATED_PARTS = ["LocalReadoutError", "StateTomography"]


def read_stock_run(data: ExperimentData) -> StoredRun | None:
    """Return the run, or ``None`` if these are not the data of such an experiment."""
    entries, metadata, experiment = data.data(), data.metadata, data.experiment
    calibrations: list[Json] = []
    if metadata.get("component_types") == _MITIGATED_PARTS:
        calibrations, entries = (_component_entries(entries, index) for index in (0, 1))
        calibrated, metadata = metadata["component_metadata"]
        if isinstance(experiment, BatchExperiment):
            experiment = experiment.component_experiment(1)
    if not entries or any("m_idx" not in entry.get("metadata", {}) for entry in entries):
        return None
    if any("p_idx" in entry["metadata"] for entry in entries):
        raise AnalysisError("These data are of a process tomography, which has no single state.")
    qubits = metadata.get("m_qubits") or list(range(len(entries[0]["metadata"]["m_idx"])))
    options = vars(experiment.analysis.options) if experiment and experiment.analysis else {}
    calibration: Any = _known_readout(options.get("measurement_basis"), qubits)
    if calibrations:
        bits = [list(calibrated["physical_qubits"]).index(qubit) for qubit in qubits]
        calibration = defaultdict(int)
        for entry in calibrations:
            calibration[_select(entry["metadata"]["state_label"], bits)] += _row(entry, bits)
    plan, iteration = pauli_run(_rows_by_label(entries), calibration)
    error = 0.0
    if isinstance(data.backend, BackendV2):
        error = reported_misread_rate(Device(data.backend), qubits)
    has_failed = data.job_status() in (JobStatus.ERROR, JobStatus.CANCELLED)
    return StoredRun(
        replace(plan, facts=replace(plan.facts, qubits=tuple(qubits), reported_error=error)),
        [iteration],
        None if has_failed else "budget",
        is_rebuilt=True,
        qubits=qubits,
        target=options.get("target"),
        is_stock=True,
    )


def _component_entries(entries: Sequence[Json], index: int) -> list[Json]:
    return [
        entry | {"metadata": entry["metadata"]["composite_metadata"][0]}
        for entry in entries
        if entry["metadata"]["composite_index"] == [index]
    ]


def _known_readout(basis: object, qubits: Sequence[int]) -> np.ndarray | None:
    """Return the assignment matrix that a Pauli basis has, and refuse any other basis."""
    if basis is not None and not private_api.is_pauli_basis(basis):
        raise AnalysisError(
            "This tomography has a measurement basis other than Pauli's. Give its effects and "
            "counts to fit_projectors."
        )
    mitigator = private_api.basis_mitigator(basis)
    return None if mitigator is None else mitigator_matrix(mitigator, qubits)


def _rows_by_label(entries: Sequence[Json]) -> dict[str, np.ndarray]:
    rows: dict[str, np.ndarray] = {}
    for entry in entries:
        label = entry["metadata"]
        conditions = sorted(label.get("cond_clbits") or [])
        model_for(2 ** len(label["m_idx"]))
        if len(conditions) > MAX_CONDITIONS:
            raise AnalysisError(f"The limit is {MAX_CONDITIONS} conditional bits.")
        name = "".join("ZXY"[index] for index in reversed(label["m_idx"]))
        rows[name] = rows.get(name, 0) + _row(entry, [*label["clbits"], *conditions])
    return dict(sorted(rows.items()))


def _row(entry: Json, bits: Sequence[int]) -> np.ndarray:
    row = np.zeros(2 ** len(bits))
    for key, count in entry["counts"].items():
        row[_select(key, bits)] += count
    return row


def _select(key: str, bits: Sequence[int]) -> int:
    """Return the number that some bits of an outcome make, lowest first."""
    value = int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)
    return sum((value >> bit & 1) << index for index, bit in enumerate(bits))
