"""The problems that cases are made from, and what is known of each: its cost, and a policy that meets it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.regression.solving import Request, Setup, solve_all
from covctl_cli import Problem, Run, load_problem, load_run
from covctl_cli.cli.terminal import tell
from covctl_cli.runs import layout

Document = dict[str, Any]


class Declined(Exception):
    """No case of this kind can be shown to be harmless for this source, or on this draw. The text says why."""


class Case(NamedTuple):
    document: Document
    bound: float  # some policy meets the problem with an objective no higher than this


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    problem: Problem
    recorded: float | None
    find_run: Callable[[], Run | None]  # may take a whole solve, so it is called only once a case needs it

    def document(self) -> Document:
        """A copy to change. It is in canonical form, and holds the numbers of any data files."""
        return copy.deepcopy(dict(self.problem.document))

    @cached_property
    def _run(self) -> Run | None:
        return self.find_run()

    @property
    def run(self) -> Run:
        if self._run is None or not self._run.solved:
            raise Declined("no policy is known, since the problem was not solved")
        return self._run

    @property
    def bound(self) -> float:
        # A recorded cost is a mean, and so says nothing of a quantile.
        return self.run.objective if self.recorded is None or self.problem.cost_quantile else self.recorded


def read_sources(
    files: Iterable[Path], recorded: Mapping[str, float], runs: Path, setup: Setup, verbose: bool
) -> list[Source]:
    """In the order of their names, so that the order of the arguments does not matter. Raises ValueError."""
    sources: dict[str, Source] = {}
    for file in sorted(files, key=lambda file: file.stem):
        name, problem = file.stem, load_problem(file)
        if name in sources:
            raise ValueError(f"two files are named {name!r}, and a source's cost and run are kept under its name")
        find_run = partial(_kept_run, problem, Request(file, runs / name, verbose=verbose), setup)
        sources[name] = Source(name, problem, recorded.get(name), find_run)
    return list(sources.values())


def _kept_run(problem: Problem, request: Request, setup: Setup) -> Run | None:
    """The run in the request's folder. It is solved first if there is none, or if it is of another problem."""
    assert request.folder
    if (request.folder / layout.SUMMARY).exists() and _is_same((run := load_run(request.folder)).problem, problem):
        return run
    tell(f"Solving {request.file} for a policy, into {request.folder}")
    ((_, outcome),) = solve_all([request], setup)
    if outcome.status == "unsaved":
        raise ValueError(outcome.message)
    if outcome.status != "solved":
        tell(f"{request.file} gives no policy. {outcome.status}: {outcome.message}")
        return None
    return load_run(request.folder)


def _is_same(first: Problem, second: Problem) -> bool:
    """A policy serves whichever settings found it."""
    ignored = dict.fromkeys(("name", "description", "solver"))
    return {**first.document, **ignored} == {**second.document, **ignored}
