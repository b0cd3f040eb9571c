"""Wait for a job's result, and read the counts out of it."""

import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BitArray

# A run that reaches the end of these pauses has failed to fetch a result for about 16 seconds.
RETRY_PAUSES = (0.1, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0)
_HEALTHY_WAIT = 60.0


def wait_for_result(job: Any, stop: threading.Event) -> Any:
    """Return a job's result. A reply that is lost is asked for again; the job is never resent."""
    failures = 0
    while True:
        started = time.monotonic()
        try:
            return job.result()
        except Exception:
            # Hours in a queue may see many dropped connections. Only a streak of them counts.
            if time.monotonic() - started > _HEALTHY_WAIT:
                failures = 0
            if (
                _has_failed(job)
                or failures == len(RETRY_PAUSES)
                or stop.wait(RETRY_PAUSES[failures])
            ):
                raise
            failures += 1


def _has_failed(job: Any) -> bool:
    try:
        status = job.status()
    except Exception:
        return False
    return getattr(status, "name", status) in ("ERROR", "CANCELLED")


def read_counts(result: Any, circuits: Sequence[QuantumCircuit]) -> list[Counter[int] | None]:
    """Return each circuit's counts, keyed by its classical bits, or ``None`` where it failed."""
    counts: list[Counter[int] | None]
    if hasattr(result, "results"):
        counts = [_from_experiment(experiment) for experiment in result.results]
    else:
        counts = [_from_pub(pub, each) for pub, each in zip(result, circuits, strict=False)]
    # With a reply missing there is no telling which circuits the others belong to.
    return counts if len(counts) == len(circuits) else [None] * len(circuits)


def _from_experiment(experiment: Any) -> Counter[int] | None:
    if not experiment.success:
        return None
    counts: Counter[int] = Counter()
    for key, count in getattr(experiment.data, "counts", {}).items():
        counts[int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)] += int(count)
    return counts


def _from_pub(pub: Any, circuit: QuantumCircuit) -> Counter[int]:
    registers = [register for register in circuit.cregs if register.size]
    joined = BitArray.concatenate_bits([pub.data[register.name] for register in registers])
    counts = Counter(joined.get_int_counts())
    clbits = [circuit.find_bit(bit).index for register in registers for bit in register]
    if clbits == list(range(len(clbits))):
        return counts
    # Registers may overlap, or list the bits in another order than the circuit does.
    source = {clbit: position for position, clbit in enumerate(clbits)}
    return Counter(
        {
            sum((key >> position & 1) << clbit for clbit, position in source.items()): count
            for key, count in counts.items()
        }
    )
