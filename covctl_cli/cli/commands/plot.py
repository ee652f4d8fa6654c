import re
from pathlib import Path
from typing import Annotated, Literal

import typer

import covctl_cli
from covctl_cli.cli.options import RunFolder

_NAME = re.compile(r"(?:\[[^][]*\]|[^,\s])+")  # the comma in A[0, 1] parts no names


def plot(
    folder: RunFolder,
    format: Annotated[Literal["png", "svg", "pdf"], typer.Option(help="The figures' file type.")] = "png",
    states: Annotated[str | None, typer.Option(metavar="A,B", help="The states to show.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Where to put them; RUN/plots by default.")
    ] = None,
    animate: Annotated[
        bool, typer.Option("--animate", help="Draw only steering.gif: the cloud of paths on its way to the target.")
    ] = False,
) -> None:
    """Draw a run's figures again, or animate it.

    \b
    Examples:
      covctl plot swing --format pdf --states theta,omega
      covctl plot swing --animate
    """
    from covctl_cli.cli import terminal

    names = None if states is None else _NAME.findall(states)
    for file in covctl_cli.plot(folder, output, format=format, states=names, animate=animate):
        terminal.say(str(file))
