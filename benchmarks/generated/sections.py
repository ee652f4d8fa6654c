"""The sections of a canonical document, in forms that are easy to change."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.generated.formulas import as_formula, names_reached, scale_keys
from benchmarks.generated.sources import Document
from covctl_cli import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.notation import declared_name


def declared_states(problem: Problem) -> tuple[str, ...]:
    return problem.states[: len(problem.states) - len(problem.uncertain)]


def targets_in(document: Document) -> list[Document]:
    """In the order of `Problem.targets`."""
    return document.get("waypoints", []) + ([document["target"]] if "target" in document else [])


def windows_in(document: Document) -> list[Document]:
    """The sections that may have `during`."""
    return [*document.get("constraints", []), *document.get("sensors", {}).values()]


def free_parameters(document: Document) -> dict[str, Document]:
    return {
        name: each for name, each in document.get("parameters", {}).items() if isinstance(each, dict) and "min" in each
    }


def is_fixed(written: Any, document: Document) -> bool:
    """Whether it depends on no free parameter, so that its value may stand in its place."""
    return names_reached(written, document).isdisjoint(free_parameters(document))


def unused_name(wanted: str, document: Document) -> str:
    sections = ("states", "controls", "parameters", "tables", "definitions")
    while any(wanted in document.get(key, ()) for key in sections):
        wanted += "_"
    return wanted


def by_name(written: Any, components: tuple[str, ...]) -> Document:
    """A value for each component as a mapping, also where it was one list or one formula for them all."""
    if isinstance(written, dict):
        return written
    if isinstance(written, list) and len(written) == len(components):
        return dict(zip(components, written, strict=True))
    whole = f"concat({', '.join(map(as_formula, written))})" if isinstance(written, list) else f"({written})"
    return rows_by_name(f"zeros({len(components)}) + {whole}", components)


def rows_by_name(written: Any, components: tuple[str, ...]) -> Document:
    """Likewise for a row for each component."""
    if isinstance(written, dict):
        return written
    return {name: f"({written})[{start}:{stop}]" for name, start, stop in _spans(components)}


def _spans(components: tuple[str, ...]) -> Iterator[tuple[str, int, int]]:
    names = [declared_name(component) for component in components]
    for name in dict.fromkeys(names):
        yield name, names.index(name), names.index(name) + names.count(name)


def scale_spread(section: Document, factor: float) -> None:
    """Scales every standard deviation of the start or of a target."""
    scale_keys(section, "std error_std", factor)
    scale_keys(section, "covariance error_covariance", factor**2)


def set_spread(section: Document, covariance: Array, prefix: str = "") -> None:
    for key in ("std", "covariance"):
        section.pop(prefix + key, None)
    if np.array_equal(covariance, np.diag(covariance.diagonal())):
        section[prefix + "std"] = np.sqrt(covariance.diagonal()).tolist()
    else:
        section[prefix + "covariance"] = (covariance / 2 + covariance.T / 2).tolist()


def mapped_start(problem: Problem, matrix: Array, added_variance: Array | float = 0.0) -> Document:
    """The `initial` section for `matrix` times the declared states, plus a spread that the controller is not told."""
    n = matrix.shape[1]
    section = {"mean": (matrix @ problem.initial_mean[:n]).tolist()}
    for prefix, covariance in (("", problem.initial_covariance), ("error_", problem.error_covariance)):
        if covariance is not None:
            set_spread(section, matrix @ covariance[:n, :n] @ matrix.T + added_variance * np.eye(len(matrix)), prefix)
    return section
