"""The ways in: a file, a dict, or a problem that is already read."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from covctl_cli.problem.data.files import DataFiles
from covctl_cli.problem.definition import DataSource, Problem
from covctl_cli.problem.document.decoding import read_text
from covctl_cli.problem.document.nodes import Table, is_null, summary
from covctl_cli.problem.document.overrides import Overrides, apply_overrides
from covctl_cli.problem.document.python_data import from_data
from covctl_cli.problem.document.yaml_text import parse_yaml
from covctl_cli.problem.errors import Fault, Faults, Place, ProblemError, choose_from, excerpt, quoted, refusal
from covctl_cli.problem.formulas.notation import declared_name
from covctl_cli.problem.sections.free_values import Choices
from covctl_cli.problem.sections.reader import read_problem

_HERE = Path()  # where data files are sought, when there is no problem file
_ATTEMPTS_TO_TELL = 3  # a fault that reads the same at this many other values does not come from them


def load_problem(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = None) -> Problem:
    """Reads and checks a problem, from the path of a YAML file or from a dict of the same form.

    `overrides` maps a parameter's name or a dotted path to a value, or lists `KEY=VALUE` texts.
    Raises ProblemError, whose text gives every fault. A data file that may be misread earns a warning.
    """
    if isinstance(source, Mapping):
        return _read(_nodes(source, "<dict>"), "problem", overrides, Choices())
    if not isinstance(source, str | os.PathLike):
        cause = f"a problem cannot be read from a value of type {type(source).__name__}"
        raise refusal(Fault(Place("load_problem"), "", cause, "give the path of a file, or a dict"))
    path = Path(os.fsdecode(source))
    root = parse_yaml(read_text(path), str(path))
    if not isinstance(root, Table):
        cause = "the file is empty" if is_null(root) else "the file is not a mapping of sections such as 'states:'"
        raise refusal(Fault(root.place, "", cause, "write a file to start from with 'covctl init'", summary(root)))
    return _read(root, path.stem, overrides, Choices(), path.parent)


def with_overrides(problem: Problem, overrides: Overrides) -> Problem:
    """`problem` with some values changed, and all that depends on them worked out again.

    A free parameter that the overrides leave alone keeps its value in hand.
    """
    return _read(_nodes(problem.document, _source(problem)), "problem", overrides, _in_hand(problem, {}))


def with_free_values(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The same problem with other values in hand for some free parameters, and all that depends on them.

    Raises ProblemError for a value that is outside its bounds, or that makes the problem invalid.
    """
    place = Place(_source(problem))
    for name, value in values.items():
        if name not in problem.free:
            fix = choose_from(name, problem.free) if problem.free else "give it 'min' and 'max' under 'parameters'"
            raise refusal(Fault(place, "", f"{quoted(name)} is not a free parameter", fix))
        if not (bounds := problem.free[name]).least <= value <= bounds.most:
            fix = f"give a value from {bounds.least:g} to {bounds.most:g}"
            raise refusal(Fault(place, f"parameters.{name}", f"{float(value)!r} is outside its bounds", fix))
    root, files = _nodes(problem.document, place.source), DataFiles(_HERE, place.source, {})
    moved = read_problem(root, "problem", {}, Faults(), _in_hand(problem, values), files)
    return replace(moved, document=problem.document, settings=problem.settings)


def _source(problem: Problem) -> str:
    return f"problem '{excerpt(problem.name)}'"


def _in_hand(problem: Problem, changed: Mapping[str, float]) -> Choices:
    written = problem.document.get("parameters", {})
    return Choices(
        {
            name: (written[declared_name(name)], float(changed.get(name, problem.parameters[name])))
            for name in problem.free
        }
    )


def _nodes(data: Mapping[str, Any], source: str) -> Table:
    root = from_data(data, Place(source))
    assert isinstance(root, Table)
    return root


def _read(root: Table, name: str, overrides: Overrides, choices: Choices, folder: Path = _HERE) -> Problem:
    used: dict[str, DataSource] = {}
    try:
        problem = _first_valid(root, name, overrides, choices, partial(DataFiles, folder, root.place.source, used))
    finally:  # a row that is left out may be the very cause of a fault
        for source in used.values():
            for warning in source.warnings:
                warnings.warn(warning, stacklevel=3)
    return replace(problem, data_sources=tuple(used.values()))


def _first_valid(
    root: Table, name: str, overrides: Overrides, choices: Choices, files: Callable[[], DataFiles]
) -> Problem:
    """Where the middle of a free parameter's range makes the problem invalid, other values are tried."""
    known = Faults()
    root, added = apply_overrides(root, overrides, known, files())
    faults = Faults(known)
    try:
        return read_problem(root, name, added, faults, choices, files())
    except ProblemError:
        lasting = set(faults)
        for other in choices.alternatives():
            faults = Faults(known)
            with suppress(ProblemError):
                return read_problem(root, name, added, faults, other, files())
            lasting &= set(faults)
            if other.attempt >= _ATTEMPTS_TO_TELL and lasting:
                break
        raise
