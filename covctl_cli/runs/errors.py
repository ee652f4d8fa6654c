"""What can go wrong with a run, short of a fault in its problem."""

from covctl_cli.problem import printable


class RunError(ValueError):
    """A run cannot be read, written or used as asked. The text names the place, the cause and a way out."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def cause_of(error: BaseException) -> str:
    """A short reason for any failure, fit to end a sentence."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}".removesuffix(": ")
