"""Warnings about what is valid, but has no effect, or not the one that it seems to have."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise
from typing import Any

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.formulas.evaluation import names_in
from covctl_cli.problem.formulas.expression import Operation
from covctl_cli.problem.formulas.notation import component_names, declared_name
from covctl_cli.problem.formulas.tokens import tokenize
from covctl_cli.problem.layout import CHOICES

_WITHOUT_EFFECT = {"name", "description", "states", "controls", "parameters", "tables", "definitions", *CHOICES}
_BY_NAME = ("dynamics", "diffusion", "noise", "jump", "sensors", "limits", "guess")


def unused_names(problem: Problem) -> list[str]:
    """Every such warning, in the order in which to show them."""
    document = problem.document
    lengths = [document[key] for key in ("states", "controls") if isinstance(document[key], Mapping)]
    formulas = [*_formulas(document), *(text for each in lengths for text in _formulas(each, keys_are_names=True))]
    used = _reached(problem, [*formulas, *problem.targeted_definitions])
    plant = [problem.drift, *problem.diffusion]
    if problem.impulses:
        plant += [problem.impulses.jump, *problem.impulses.diffusion]
    acting = names_in(Operation("add", tuple(entry for row in plant for entry in row)), problem.definitions)
    return [
        *(f"the parameter '{name}' is never used" for name in document.get("parameters", ()) if name not in used),
        *(f"the table '{name}' is never used" for name in problem.tables if name not in used),
        *(f"the definition '{name}' is never used" for name in document.get("definitions", ()) if name not in used),
        *(f"the control '{name}' does not appear in the dynamics" for name in problem.controls if name not in acting),
        *(
            f"the sensor '{sensor.name}' measures nothing that depends on a state"
            for sensor in problem.sensors
            if names_in(sensor.measures, problem.definitions).isdisjoint(problem.states)
        ),
        *_taken_at_the_mean(problem),
        *_shared_noises(problem),
        *_limits_in_pairs(problem),
    ]


def _shared_noises(problem: Problem) -> Iterator[str]:
    sections = [(problem.document, problem.diffusion)]
    if problem.impulses:
        sections.append((problem.document["impulses"], problem.impulses.diffusion))
    for section, matrix in sections:
        rows = section.get("diffusion")
        for name, written in rows.items() if isinstance(rows, Mapping) else ():
            if name in problem.shapes and written and not isinstance(written, list):
                components = component_names(name, problem.shapes[name])
                if len({matrix[problem.states.index(each)] for each in components}) == 1:
                    yield f"under 'diffusion', all of '{name}' shares one noise; 'noise' gives each component its own"


def _limits_in_pairs(problem: Problem) -> Iterator[str]:
    """For a control of two components, [[-1, 1], [0, 5]] is valid, but is likely meant as a range for each."""
    for name in dict.fromkeys(map(declared_name, problem.controls)):
        if problem.shapes.get(name) == (2,) and isinstance(problem.document.get("limits", {}).get(name), list):
            i = problem.controls.index(f"{name}[0]")
            lower, upper = problem.lower[i : i + 2], problem.upper[i : i + 2]
            if lower[0] <= 0 < lower[1] and upper[0] <= 0 < upper[1]:
                ranges = " and ".join(f"{lower[j]:g} <= {name}[{j}] <= {upper[j]:g}" for j in range(2))
                yield f"the limits of '{name}' are read as [lowest, highest], and so as {ranges}"


def _taken_at_the_mean(problem: Problem) -> Iterator[str]:
    for section in ("initial", "waypoints", "target"):
        used = _reached(problem, list(_formulas(problem.document.get(section))))
        for name in dict.fromkeys(map(declared_name, problem.uncertain)):
            if name in used:
                yield f"under '{section}', the uncertain parameter '{name}' stands for its mean, not its true value"


def _reached(problem: Problem, formulas: list[str]) -> set[str]:
    named = {
        name: value
        for section in ("parameters", "tables", "definitions")
        for name, value in problem.document.get(section, {}).items()
    }
    used: set[str] = set()
    while formulas:
        for name in _names(formulas.pop(), problem.tables) - used:
            used.add(name)
            formulas.extend(_formulas(named.get(name)))
    return used


def _names(formula: str, tables: Collection[str]) -> set[str]:
    words = ((token.text, after.text) for token, after in pairwise(tokenize(formula)) if token.kind == "name")
    return {word for word, after in words if after != "(" or word in tables}


def _formulas(data: Any, keys_are_names: bool = False) -> Iterator[str]:
    if isinstance(data, str):
        yield data
    elif isinstance(data, list):
        for item in data:
            yield from _formulas(item)
    elif isinstance(data, Mapping):
        for key, value in data.items():
            if keys_are_names or key not in _WITHOUT_EFFECT:
                yield from _formulas(value, not keys_are_names and key in _BY_NAME)
