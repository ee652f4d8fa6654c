"""Warnings about names that have no effect."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.formulas.evaluation import names_in
from covctl_cli.problem.formulas.expression import Operation
from covctl_cli.problem.formulas.tokens import tokenize
from covctl_cli.problem.layout import CHOICES

_WITHOUT_EFFECT = {"name", "description", "states", "controls", "parameters", "definitions", *CHOICES}


def unused_names(problem: Problem) -> list[str]:
    """A warning for each parameter and definition that nothing depends on, and each control that moves nothing."""
    document = problem.document
    named = {**document.get("parameters", {}), **document.get("definitions", {})}
    used: set[str] = set()
    pending = list(_formulas(document))
    while pending:
        for name in _names(pending.pop()) - used:
            used.add(name)
            pending.extend(_formulas(named.get(name)))
    plant = Operation("add", (*problem.drift, *(entry for row in problem.diffusion for entry in row)))
    acting = names_in(plant, problem.definitions)
    return [
        *(f"the parameter '{name}' is never used" for name in problem.parameters if name not in used),
        *(f"the definition '{name}' is never used" for name in problem.definitions if name not in used),
        *(f"the control '{name}' does not appear in the dynamics" for name in problem.controls if name not in acting),
    ]


def _names(formula: str) -> set[str]:
    return {token.text for token, after in pairwise(tokenize(formula)) if token.kind == "name" and after.text != "("}


def _formulas(data: Any, keys_are_names: bool = False) -> Iterator[str]:
    if isinstance(data, str):
        yield data
    elif isinstance(data, list):
        for item in data:
            yield from _formulas(item)
    elif isinstance(data, Mapping):
        for key, value in data.items():
            if keys_are_names or key not in _WITHOUT_EFFECT:
                yield from _formulas(value, key in ("dynamics", "diffusion", "limits", "guess"))
