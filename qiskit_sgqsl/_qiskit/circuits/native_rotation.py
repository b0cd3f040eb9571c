"""Turn a qubit to any axis in as few pulses as a device's gates allow.

The rotation u(θ, φ, λ) is Rz(φ) Ry(θ) Rz(λ). A readout cannot see its last Rz, so that may be any.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.transpiler import Target


@dataclass(frozen=True)
class Rotation:
    """A rotation with three open angles, of which it may use fewer.

    Attributes:
        gates: The native gates that it needs.
        add: Appends it, given a circuit, a qubit and the angles.
        convert: Gives those angles from θ, φ and λ.
    """

    gates: tuple[str, ...]
    add: Callable[..., object]
    convert: Callable[..., tuple[np.ndarray, ...]] = lambda *angles: angles

    def values(self, angles: Sequence[tuple[float, float, float]]) -> list[float]:
        """Return its angles for all qubits in a row, given each one's angles of ``u``."""
        return list(np.transpose(self.convert(*np.transpose(angles))).ravel().tolist())


_U = Rotation(("u",), lambda circuit, qubit, *angles: circuit.u(*angles, qubit))
_ROTATIONS = (
    _U,
    Rotation(
        ("r",),
        lambda circuit, qubit, theta, axis, _: circuit.r(theta, axis, qubit),
        lambda theta, phi, lam: (theta, (np.pi / 2 - lam) % (2 * np.pi), phi),
    ),
    Rotation(
        ("rz", "ry"),
        lambda circuit, qubit, theta, _, lam: (circuit.rz(lam, qubit), circuit.ry(theta, qubit)),
    ),
)


def native_rotation(target: Target | None) -> Rotation:
    """Return the first rotation that a device has the gates for, or else one to be transpiled."""
    names = set(target.operation_names if target else ())
    return next((each for each in _ROTATIONS if names.issuperset(each.gates)), _U)
