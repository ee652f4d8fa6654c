"""Which format a run folder gets: the oldest whose readers understand its problem.yaml."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from covctl_cli.problem import Problem
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS

NEWEST_FORMAT = 2

# What format 1 was released with. These never grow, so any later key makes a folder format 2 by itself.
_FIRST_SECTIONS = {
    *("name", "description", "states", "controls", "parameters", "definitions", "dynamics", "diffusion"),
    *("cost", "time", "initial", "target", "constraints", "limits", "guess", "solver"),
}
_FIRST_KEYS = {
    "cost": {"running", "terminal"},
    "time": {"horizon", "dt", "steps", "scheme"},
    "initial": {"mean", "std", "covariance"},
    "target": {"states", "mean", "std", "covariance", "match"},
    "constraints": {"keep", "risk", "during"},
}
_NOTATION = re.compile(rf"[\[@]|\b(if|{'|'.join(ARRAY_FUNCTIONS)})\(")


def _has_later_keys(problem: Problem) -> bool:
    document = problem.document
    return not document.keys() <= _FIRST_SECTIONS or any(
        not entry.keys() <= keys for section, keys in _FIRST_KEYS.items() for entry in _entries(document.get(section))
    )


def _entries(section: Any) -> list[Mapping[str, Any]]:
    return [section] if isinstance(section, Mapping) else section or []


def _has_no_whole_target(problem: Problem) -> bool:
    target = problem.target
    return target is None or target.mean is None or target.covariance is None or bool(problem.targeted_definitions)


def _has_array_notation(data: Any) -> bool:
    """In a formula, which needs no array to be declared: sum([a, b]) and if(a < b, c, d) are new too."""
    if isinstance(data, str):
        return bool(_NOTATION.search(data))
    return any(
        map(_has_array_notation, data.values() if isinstance(data, Mapping) else data if isinstance(data, list) else ())
    )


# A new form of value under an old key needs a line here.
_SIGNS_OF_FORMAT_2: tuple[Callable[[Problem], object], ...] = (
    _has_later_keys,
    _has_no_whole_target,
    lambda problem: any(isinstance(value, Mapping | list) for value in problem.document.get("parameters", {}).values()),
    lambda problem: any(isinstance(entry["keep"], list) for entry in problem.document.get("constraints", [])),
    lambda problem: problem.norm_limits,
    lambda problem: problem.shapes or isinstance(problem.document["states"], Mapping),
    lambda problem: isinstance(problem.document["controls"], Mapping),
    lambda problem: _has_array_notation({**problem.document, "name": "", "description": ""}),
)


def format_of(problem: Problem) -> int:
    return 2 if any(sign(problem) for sign in _SIGNS_OF_FORMAT_2) else 1
