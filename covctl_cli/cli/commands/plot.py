from pathlib import Path
from typing import Annotated, Literal

import typer

import covctl_cli
from covctl_cli.cli.options import RunFolder


def plot(
    folder: RunFolder,
    format: Annotated[Literal["png", "svg", "pdf"], typer.Option(help="The figures' file type.")] = "png",
    states: Annotated[str | None, typer.Option(metavar="A,B", help="The states to show.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Where to put them; RUN/plots by default.")
    ] = None,
) -> None:
    """Draw a run's figures again.

    \b
    Example:
      covctl plot swing --format pdf --states theta,omega
    """
    from covctl_cli.cli import terminal

    names = None if states is None else states.replace(",", " ").split()
    for file in covctl_cli.plot(folder, output, format=format, states=names):
        terminal.say(str(file))
