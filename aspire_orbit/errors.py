"""What the package raises and warns with."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the remedy."""


class OrbitWarning(UserWarning):
    """A result was made, but there is a reason to doubt it."""
