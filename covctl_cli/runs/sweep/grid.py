"""Problems and varied values -> the cases of a sweep."""

from __future__ import annotations

import hashlib
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from covctl_cli.problem import Problem, ProblemError, dump_problem, load_problem, with_overrides
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.names import file_stem

MAX_CASES = 100_000

Source = Problem | str | os.PathLike[str] | Mapping[str, Any]
Overrides = Mapping[str, Any] | Sequence[str] | None
Grid = Mapping[str, Sequence[str]]  # each varied key with its values, as --set would take them


@dataclass(frozen=True, eq=False)
class Case:
    name: str  # the problem's name, or its file if that cannot be read or shares the name with another
    values: Mapping[str, str]
    problem: Problem | None  # None if it cannot be read, and then `fault` says why
    fault: str = ""
    folder: str = ""


def as_problem(source: Source, overrides: Overrides = None) -> Problem:
    if isinstance(source, Problem):
        return with_overrides(source, overrides) if overrides else source
    return load_problem(source, overrides)


def _text(value: Any) -> str:
    """A Python value as --set takes it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None:
        return "null"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(_text, value)) + "]" if isinstance(value, list | tuple) else str(value)


def _settings(overrides: Overrides) -> list[str]:
    if isinstance(overrides, Mapping):
        return [f"{key}={_text(value)}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides or ())


def _split(values: str) -> list[str]:
    """Split at the commas that are outside brackets, so that a value may be a list or a call."""
    parts, depth = [""], 0
    for character in values:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def read_grid(vary: Mapping[str, Iterable[Any]] | Sequence[str]) -> Grid:
    """From a mapping of keys to their values, or from KEY=a,b,c texts."""
    entries: Iterable[tuple[str, Iterable[Any]]]
    if isinstance(vary, Mapping):
        entries = vary.items()
    else:
        entries = [text.partition("=")[::2] for text in ([vary] if isinstance(vary, str) else vary)]
    grid: dict[str, list[str]] = {}
    for written, values in entries:
        key, texts = written.strip(), _split(values) if isinstance(values, str) else list(map(_text, values))
        if not (key and texts and all(texts)):
            raise RunError(f"--vary {key}: a key or a value is missing. Write KEY=a,b,c, such as alpha=0.02,0.04.")
        if key in grid:
            raise RunError(f"--vary {key} is given twice. Put all its values in one list.")
        grid[key] = list(dict.fromkeys(texts))
    return grid


def list_cases(sources: Sequence[Source], grid: Grid, overrides: Overrides) -> list[Case]:
    """Every source at every point of the grid. If not one case can be read, the fault is the caller's."""
    size = len(sources) * math.prod(map(len, grid.values()))
    if not 0 < size <= MAX_CASES:
        raise RunError(f"a sweep takes 1 to {MAX_CASES:,} cases, and this one has {size:,}.")
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    groups = [_cases_of(source, points, _settings(overrides)) for source in sources]
    uses = Counter(group[0].name for group in groups)
    cases = [
        replace(case, name=os.fspath(source)) if uses[case.name] > 1 and isinstance(source, str | os.PathLike) else case
        for source, group in zip(sources, groups, strict=True)
        for case in group
    ]
    if all(case.problem is None for case in cases):
        raise ProblemError("\n".join(dict.fromkeys(case.fault for case, *_ in groups)))
    return cases


def _cases_of(source: Source, points: list[dict[str, str]], fixed: Sequence[str]) -> list[Case]:
    cases: dict[int, Case] = {}
    faults: dict[int, str] = {}
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "problem"
    for i, values in enumerate(points):
        settings = _settings(values)
        try:
            problem = as_problem(source, [*fixed, *settings])
        except ProblemError as error:
            faults[i] = str(error)
        else:
            name = problem.name
            cases[i] = Case(name, values, problem, folder=_folder_name(problem, settings))
    return [cases.get(i) or Case(name, values, None, faults[i]) for i, values in enumerate(points)]


def _folder_name(problem: Problem, settings: list[str]) -> str:
    """The digest ties a folder to the exact problem, so a sweep never resumes from the run of an edited file."""
    digest = hashlib.sha256(dump_problem(problem).encode()).hexdigest()[:8]
    values = [file_stem("-".join(sorted(settings)))] if settings else []
    return "-".join([file_stem(problem.name), *values, digest])
