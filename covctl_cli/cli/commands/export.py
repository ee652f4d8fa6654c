from pathlib import Path
from typing import Annotated, Literal

import typer

import covctl_cli
from covctl_cli.cli.options import RunFolder


def export(
    folder: RunFolder,
    to: Annotated[
        Literal["c", "python", "matlab", "mat"] | None,
        typer.Option(help="A C99 header, a Python module, a MATLAB class or a MAT-file; by default, as FILE ends."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="NAME_policy.h, .py or .mat, or NAME_controller.m, by default."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE even if it is not an earlier export.")] = False,
) -> None:
    """Write a policy as C, Python or MATLAB.

    The file holds the whole controller, with its limits and any filter, and needs no covctl. A MAT-file holds only
    the numbers.

    \b
    Example:
      covctl export swing --to c -o pendulum.h
    """
    from covctl_cli.cli import terminal

    run = covctl_cli.load_run(folder)
    file = covctl_cli.export(run, output, to=to, force=force)
    terminal.tell(f"Wrote {file}")
    if run.policy.filter and (to == "mat" or (to is None and file.suffix.lower() == ".mat")):
        terminal.tell("The filter also needs the model's code, which a MAT-file cannot hold. --to matlab writes both.")
