"""Draws cases of every kind in turn, and writes them into a folder."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from random import Random

import yaml

from benchmarks.generated.draws import shuffled
from benchmarks.generated.easier import another_seed, finer_grid, looser, narrower_start
from benchmarks.generated.planting import planted
from benchmarks.generated.slack import slack_constraint
from benchmarks.generated.sources import Case, Declined, Source
from benchmarks.generated.spelling import respelled
from benchmarks.generated.units import other_units
from benchmarks.generated.weak_state import weak_state
from benchmarks.regression.costs import write_costs
from covctl_cli import ProblemError, load_problem
from covctl_cli.cli.terminal import tell
from covctl_cli.runs.atomic import uninterrupted, write_file

BOUNDS = "bounds.json"
KINDS: dict[str, Callable[[Source, Random], Case]] = {
    "looser": looser,
    "narrower": narrower_start,
    "finer": finer_grid,
    "seed": another_seed,
    "units": other_units,
    "slack": slack_constraint,
    "weak_state": weak_state,
    "spelling": respelled,
    "planted": planted,
}
FEWEST_TRIES = 5  # before a kind is given up, since one source may decline a draw and accept the next


def kind_of(name: str) -> str:
    return name.rpartition("-")[2]


def write_cases(folder: Path, sources: Sequence[Source], kinds: Sequence[str], count: int, seed: int) -> Iterator[str]:
    """Yields each case's name once it is written. The folder is fit to solve at any time. Raises ValueError."""
    bounds: dict[str, float] = {}
    turns = list(dict.fromkeys(kinds))
    while len(bounds) < count:
        if not turns:
            raise ValueError("none of the kinds applies to these problems")
        kind, number = turns.pop(0), len(bounds) + 1
        try:
            # Each case has its own random numbers, so a source that declines changes no other case.
            source, case = _draw(kind, sources, Random(f"{seed} {number} {kind}"))
        except Declined as reason:
            tell(f"No more cases of the kind '{kind}' are drawn, since every source declined. {reason}.")
            continue
        turns.append(kind)
        name = f"{number:03}-{source.name}-{kind}"
        bounds[name] = float(f"{case.bound:.6g}")
        with uninterrupted():
            write_file(folder / f"{name}.yaml", f"# Case {number} of seed {seed}.\n{as_yaml(case, name)}".encode())
            write_costs(folder / BOUNDS, bounds)
        yield name


def as_yaml(case: Case, name: str) -> str:
    """It spells out no default of the solver, which another commit might not know."""
    document = {key: section for key, section in case.document.items() if key != "description"} | {"name": name}
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True, width=sys.maxsize)


def _draw(kind: str, sources: Sequence[Source], random: Random) -> tuple[Source, Case]:
    reason = ""
    for source in shuffled(sources, random) * -(-FEWEST_TRIES // len(sources)):
        try:
            case = KINDS[kind](source, random)
            return source, case._replace(document=dict(load_problem(case.document).document))
        except Declined as error:
            reason = f"For {source.name}: {error}"
        except ProblemError as error:  # such as a size limit, or a parameter that must stay whole
            reason = f"For {source.name}: the changed problem is not valid"
            tell(f"A case of the kind '{kind}' from {source.name} is left out:\n{error}")
    raise Declined(reason)
