"""The ways in: a file, a dict, or a problem that is already read."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.document.decoding import read_text
from covctl_cli.problem.document.nodes import Table, is_null, summary
from covctl_cli.problem.document.overrides import Overrides, apply_overrides
from covctl_cli.problem.document.python_data import from_data
from covctl_cli.problem.document.yaml_text import parse_yaml
from covctl_cli.problem.errors import Fault, Faults, Place, excerpt, refusal
from covctl_cli.problem.sections.reader import read_problem


def load_problem(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = None) -> Problem:
    """Reads and checks a problem, from the path of a YAML file or from a dict of the same form.

    `overrides` maps a parameter's name or a dotted path to a value, or lists `KEY=VALUE` texts.
    Raises ProblemError, whose text gives every fault.
    """
    if isinstance(source, Mapping):
        return _load(source, "<dict>", overrides)
    if not isinstance(source, str | os.PathLike):
        cause = f"a problem cannot be read from a value of type {type(source).__name__}"
        raise refusal(Fault(Place("load_problem"), "", cause, "give the path of a file, or a dict"))
    path = Path(os.fsdecode(source))
    root = parse_yaml(read_text(path), str(path))
    if not isinstance(root, Table):
        cause = "the file is empty" if is_null(root) else "the file is not a mapping of sections such as 'states:'"
        raise refusal(Fault(root.place, "", cause, "write a file to start from with 'covctl init'", summary(root)))
    faults = Faults()
    root, added = apply_overrides(root, overrides, faults)
    return read_problem(root, path.stem, added, faults)


def with_overrides(problem: Problem, overrides: Overrides) -> Problem:
    """`problem` with some values changed, and all that depends on them worked out again."""
    return _load(problem.document, f"problem '{excerpt(problem.name)}'", overrides)


def _load(data: Mapping[str, Any], source: str, overrides: Overrides) -> Problem:
    faults = Faults()
    root = from_data(data, Place(source))
    assert isinstance(root, Table)
    root, added = apply_overrides(root, overrides, faults)
    return read_problem(root, "problem", added, faults)
