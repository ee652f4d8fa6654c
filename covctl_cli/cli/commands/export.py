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
    precision: Annotated[
        Literal["double", "single"], typer.Option(help="Of a C header. For single, covctl reports what it loses.")
    ] = "double",
    prefix: Annotated[
        str | None, typer.Option(metavar="NAME", help="Replaces the problem's name in all that the export defines.")
    ] = None,
) -> None:
    """Write a policy as C, Python or MATLAB.

    The file holds the whole controller, with its limits and any filter, and needs no covctl. A MAT-file holds only
    the numbers.

    \b
    Examples:
      covctl export swing --to c -o pendulum.h
      covctl export swing --to c --precision single
      covctl export swing --to c --prefix swing_up
    """
    from covctl_cli.cli import terminal

    run = covctl_cli.load_run(folder)
    losses: list[covctl_cli.PrecisionLoss] = []
    file = covctl_cli.export(run, output, to=to, force=force, precision=precision, prefix=prefix, on_loss=losses.append)
    terminal.tell(f"Wrote {file}")
    if losses and not losses[0].matters:  # else the warning has said it
        terminal.tell(f"{losses[0]} That is too little to matter.")
    if run.policy.filter and (to == "mat" or (to is None and file.suffix.lower() == ".mat")):
        terminal.tell("The filter also needs the model's code, which a MAT-file cannot hold. --to matlab writes both.")
