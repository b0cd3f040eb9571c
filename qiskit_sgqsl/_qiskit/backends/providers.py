"""All that is special to one provider, where its backend does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Provider:
    """What differs from a plain backend.

    Attributes:
        reads_twice: Whether a qubit can be measured twice in a job of several circuits.
        run_options: Options that its ``run`` acts on, though they are not declared.
        most_metadata: The cap on the metadata of all circuits of a job, zipped and in base 64.
        statuses: The HTTP status behind each of its errors that carries none, by the class's name.
    """

    reads_twice: bool = True
    run_options: tuple[str, ...] = ()
    most_metadata: int | None = None
    statuses: Mapping[str, int] = field(default_factory=dict)


_IQM = Provider(
    run_options=(
        "use_timeslot",
        "circuit_compilation_options",
        "circuit_callback",
        "qubit_index_to_name",
    ),
    statuses={
        "InvalidOperationError": 400,
        "AuthenticationError": 401,
        "ForbiddenError": 403,
        "NotFoundError": 404,
        "ValidationError": 422,
        "RateLimitError": 429,
        "InternalSystemError": 500,
        "BadGatewayError": 502,
        "SystemUnavailableError": 503,
        "OperationTimeoutError": 504,
    },
)
# By the top-level package of a class. IQM's errors are in a package of their own.
_PROVIDERS = {
    "iqm": _IQM,
    "exa": _IQM,
    # In a job of several circuits it reads once, and copies the bit.
    "qiskit_ionq": Provider(reads_twice=False, most_metadata=40_000),
    "qiskit_aqt_provider": Provider(reads_twice=False),
    "qiskit_braket_provider": Provider(reads_twice=False),
}


def provider_of(value: object) -> Provider:
    """Return the provider that a backend or an error comes from."""
    packages = (each.__module__.partition(".")[0] for each in type(value).__mro__)
    return next((_PROVIDERS[name] for name in packages if name in _PROVIDERS), Provider())
