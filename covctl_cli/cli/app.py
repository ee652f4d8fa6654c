"""The commands, put together."""

from typing import Annotated

import typer

import covctl_cli
from covctl_cli.cli.commands.check import check
from covctl_cli.cli.commands.export import export
from covctl_cli.cli.commands.init import init
from covctl_cli.cli.commands.plot import plot
from covctl_cli.cli.commands.schema import schema
from covctl_cli.cli.commands.solve import solve
from covctl_cli.cli.commands.sweep import sweep
from covctl_cli.cli.commands.verify import verify
from covctl_cli.cli.exits import with_clear_errors

# Plain help is twice as quick as Rich's, and its usage errors take no part of an argument for markup.
app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"covctl {covctl_cli.__version__}")
        raise typer.Exit


@app.callback()
def covctl(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find the feedback policy that steers a noisy nonlinear system to a target mean and covariance.

    \b
    Example:
      covctl init pendulum
      covctl solve pendulum.yaml

    Exit status: 0 done, 1 target not met, 2 bad input, 130 interrupted.
    """


for command in (init, check, solve, plot, verify, export, sweep, schema):
    app.command()(with_clear_errors(command))
