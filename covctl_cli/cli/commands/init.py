import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

import covctl_cli
from covctl_cli.cli.examples import TEMPLATE, examples, headline


def _complete(incomplete: str) -> list[str]:
    return [name for name in examples() if name.startswith(incomplete)]


def init(
    example: Annotated[
        str | None,
        typer.Argument(
            metavar="EXAMPLE", help="One of the examples; a template if left out.", autocompletion=_complete
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="EXAMPLE.yaml or problem.yaml by default; - prints it."),
    ] = None,
    list_examples: Annotated[bool, typer.Option("--list", help="Name the examples.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Write a commented problem file to start from.

    \b
    Examples:
      covctl init -o lander.yaml
      covctl init pendulum
    """
    from covctl_cli.cli import terminal
    from covctl_cli.runs.atomic import write_file

    if list_examples:
        width = max(map(len, examples()), default=0)
        for name, file in examples().items():
            terminal.say(f"{name:{width}}  {headline(file)}".rstrip())
        return
    source = TEMPLATE if example is None else _find(example)
    if output == Path("-"):
        typer.echo(source.read_bytes(), nl=False)
        return
    name = "problem.yaml" if example is None else source.name
    file = Path(name) if output is None else output / name if output.is_dir() else output
    if os.path.lexists(file) and not force:
        raise covctl_cli.RunError(f"{file} already exists. Name another file with -o, or add --force to replace it.")
    write_file(file, source.read_bytes())
    terminal.tell(f"Wrote {file}. Next: covctl solve {shlex.quote(str(file))}")


def _find(example: str) -> Path:
    from covctl_cli.problem.errors import nearest

    known, name = examples(), example.lower().removesuffix(".yaml")
    if name in known:
        return known[name]
    guess = f" Did you mean '{match}'?" if (match := nearest(name, known)) else ""
    raise covctl_cli.RunError(
        f"there is no example '{example}'.{guess}\nThe examples are {', '.join(known)}.\n"
        f"To start your own problem from the template: covctl init -o {shlex.quote(name + '.yaml')}"
    )
