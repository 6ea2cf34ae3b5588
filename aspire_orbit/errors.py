"""What the package raises and warns with."""

from types import UnionType


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the remedy."""


class OrbitWarning(UserWarning):
    """A result was made, but there is a reason to doubt it."""


def check_type(
    name: str, value: object, types: type | UnionType | tuple[type, ...], description: str
) -> None:
    """Refuses the argument `name` unless it is one of `types`, as `description` says."""
    if not isinstance(value, types):
        raise InputError(f"`{name}` must be {description}, not {type(value).__name__}")
