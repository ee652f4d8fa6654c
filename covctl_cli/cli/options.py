"""Arguments and options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import covctl_cli

ProblemFile = Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem file.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a parameter, or a path such as time.horizon. Repeats."),
]
# The problem reader checks these, as it does in the file's `solver` section, so 1e6 is a whole number here too.
Tolerance = Annotated[
    str | None, typer.Option(metavar="X", help="The largest mean and covariance error allowed; 0.02 by default.")
]
Seed = Annotated[str | None, typer.Option(metavar="N", help="The seed of the random numbers.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON, and nothing else, on standard output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show only warnings and failures.")]


@contextmanager
def overrides_from(changes: list[str] | None, **settings: str | None) -> Iterator[list[str]]:
    """--set and the solver's options as one list. A fault in an option is blamed on that option."""
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        yield [*(changes or ()), *(f"solver.{name}={value}" for name, value in given.items())]
    except covctl_cli.ProblemError as error:
        message = str(error)
        for name, value in given.items():
            message = message.replace(f"--set solver.{name}={value}", f"--{name} {value}")
        raise covctl_cli.ProblemError(message) from error
