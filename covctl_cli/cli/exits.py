"""Exit statuses, and failures as messages in place of tracebacks."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import typer

import covctl_cli

TARGET_MISSED = 1
BAD_INPUT = 2
INTERNAL_ERROR = 70  # EX_SOFTWARE: a script must not take a bug for a missed target
INTERRUPTED = 130


def with_clear_errors(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        from covctl_cli.cli import terminal

        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
                command(**arguments)
        except (typer.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            terminal.tell("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None
        except Exception as error:
            if os.environ.get("COVCTL_DEBUG"):
                raise
            message, status = _explain(error)
            terminal.complain(message)
            raise typer.Exit(status) from None

    return guarded


def _explain(error: Exception) -> tuple[str, int]:
    # One at a time, so that a fault in a problem file is reported without loading the solver.
    refusals = (getattr(covctl_cli, name) for name in ("ProblemError", "RunError", "SolverInputError"))
    if isinstance(error, OSError) or any(isinstance(error, refusal) for refusal in refusals):
        return str(error), BAD_INPUT
    if isinstance(error, MemoryError):
        return "this machine has too little memory for the problem. Try fewer steps or samples.", BAD_INPUT
    advice = "This is a bug in covctl. To report it, run the command again with COVCTL_DEBUG=1 for the traceback."
    return f"{type(error).__name__}: {error}\n{advice}", INTERNAL_ERROR
