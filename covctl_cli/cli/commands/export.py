from pathlib import Path
from typing import Annotated, Literal

import typer

import covctl_cli
from covctl_cli.cli.options import RunFolder


def export(
    folder: RunFolder,
    to: Annotated[
        Literal["c", "python", "mat"] | None,
        typer.Option(help="A C99 header, a Python module or a MATLAB file; by default, as FILE's suffix says."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="NAME_policy.h, .py or .mat by default.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE even if it is not an earlier export.")] = False,
) -> None:
    """Write a policy as C, Python or MATLAB.

    The file holds the limits and the names, and needs no covctl.

    \b
    Example:
      covctl export swing --to c -o pendulum.h
    """
    from covctl_cli.cli import terminal

    terminal.tell(f"Wrote {covctl_cli.export(folder, output, to=to, force=force)}")
