"""The one exception and the one warning that speak to users."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the fix."""


class ReconstructionWarning(UserWarning):
    """The maps were made, but something about them needs a second look."""
