"""The refusal of particles that have one grey value."""

from aspire_orbit.errors import InputError


def constant_error(name: str, count: int) -> InputError:
    """`count` is the number of particles that were read."""
    return InputError(
        f"{name}: all {count} particles looked at are constant, with one grey value throughout. "
        "Check the extraction, and that the list names the right files."
    )
