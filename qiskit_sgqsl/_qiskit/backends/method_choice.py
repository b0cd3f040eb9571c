"""What ``method="auto"`` means on a given device."""

from collections.abc import Sequence

from qiskit_sgqsl._qiskit.backends.device import Device

# A general basis change on a line of n qubits takes about this times 4ⁿ two-qubit gates.
_ROUTED_GATES = 0.6


def choose_method(device: Device | None, measured_qubits: Sequence[int], copies: int) -> str:
    """Return block if the error of its entangling gates is below the shot noise, else product."""
    qubits = len(measured_qubits)
    if qubits == 1 or device is None:
        return "block"
    error = _entangling_error(device, measured_qubits)
    # The gates' errors add to the infidelity, which for a pure state would be (d − 1)/N.
    if error is not None and _ROUTED_GATES * 4**qubits * error < (2**qubits - 1) / copies:
        return "block"
    return "product"


def _entangling_error(device: Device, qubits: Sequence[int]) -> float | None:
    """Return the worst error of a two-qubit gate on these qubits, or ``None`` if it is unknown."""
    if (is_noisy := device.simulates_noise) is not None:
        return None if is_noisy else 0.0
    errors = [
        getattr(details, "error", None)
        for gates in (device.target or {}).values()
        for pair, details in gates.items()
        if pair is not None and len(pair) == 2 and not set(qubits).isdisjoint(pair)
    ]
    known = [error for error in errors if error is not None]
    return max(known) if known and len(known) == len(errors) else None
