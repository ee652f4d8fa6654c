"""The same problem in other units."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from random import Random
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generated.formulas import change_keys, scale_keys, scaled, with_names_divided
from benchmarks.generated.sections import (
    by_name,
    declared_states,
    is_fixed,
    mapped_start,
    rows_by_name,
    set_spread,
    targets_in,
    windows_in,
)
from benchmarks.generated.sources import Case, Declined, Document, Source
from covctl_cli import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.notation import declared_name


class Units(NamedTuple):
    """Each is a new number over the old one."""

    variables: Mapping[str, float]  # by declared state and control; the components of a vector share one
    time: float
    cost: float

    def of(self, name: str) -> float:
        return self.variables.get(declared_name(name), 1)

    def of_each(self, names: tuple[str, ...]) -> Array:
        return np.array([self.of(name) for name in names], dtype=float)


def other_units(source: Source, random: Random) -> Case:
    """A change of variables maps each policy to one with the same paths, and multiplies its cost by a constant."""
    units = draw_units(source.problem, random)
    return Case(converted(source, units), units.cost * source.bound)


def draw_units(problem: Problem, random: Random) -> Units:
    def factor(decades: int) -> float:
        return 10 ** random.randint(-decades, decades)

    variables = {name: factor(3) for key in ("states", "controls") for name in problem.document[key]}
    in_norms = [declared_name(problem.controls[i]) for limit in problem.norm_limits for i in limit.controls]
    variables |= dict.fromkeys(in_norms, factor(3))  # or a limit on a norm would no longer be round
    return Units(variables, time=1 if problem.scheme == "discrete" else factor(2), cost=factor(3))


def converted(source: Source, units: Units) -> Document:
    problem, document = source.problem, source.document()
    moments = [{**section, "at": None, "states": None} for section in (document["initial"], *targets_in(document))]
    if not is_fixed(moments, document):
        raise Declined("the start or a target depends on a free parameter")
    _convert_arguments(document, partial(with_names_divided, divisors={**units.variables, "t": units.time}))
    _convert_plant(document, problem, units)
    _convert_moments(document, problem, units)
    _convert_times(document, units.time)
    scale_keys(document.get("cost", {}), "running", units.cost / units.time)
    scale_keys(document.get("cost", {}), "terminal", units.cost)
    scale_keys(document.get("impulses", {}), "cost", units.cost)
    change_keys(document, "guess", lambda guess: _each_scaled(by_name(guess, problem.controls), units))
    for key, limit in document.get("limits", {}).items():
        if isinstance(limit, dict):
            scale_keys(limit, "max", units.of(limit["norm"][0]))
        else:
            document["limits"][key] = scaled(limit, units.of(key))
    return document


def _convert_arguments(document: Document, in_old_units: Callable[[Any], Any]) -> None:
    """Every formula keeps its value, so definitions, readings and constraints need no more than this."""
    change_keys(document, "definitions dynamics diffusion noise cost guess", in_old_units)
    change_keys(document.get("impulses", {}), "jump diffusion noise cost", in_old_units)
    for section in windows_in(document):
        change_keys(section, "keep measures std", in_old_units)


def _convert_plant(document: Document, problem: Problem, units: Units) -> None:
    states = declared_states(problem)

    def convert(section: Document, keys: str, per_time: float) -> None:
        for key in section.keys() & keys.split():
            entries = (rows_by_name if key == "diffusion" else by_name)(section[key], states)
            section[key] = _each_scaled(entries, units, per_time)

    convert(document, "dynamics", units.time)
    convert(document, "diffusion noise", math.sqrt(units.time))  # a Brownian motion grows with the root of the time
    convert(document.get("impulses", {}), "jump diffusion noise", 1)


def _each_scaled(entries: Document, units: Units, divisor: float = 1) -> Document:
    return {key: scaled(entry, units.of(key) / divisor) for key, entry in entries.items()}


def _convert_moments(document: Document, problem: Problem, units: Units) -> None:
    document["initial"] = mapped_start(problem, np.diag(units.of_each(declared_states(problem))))
    for section, target in zip(targets_in(document), problem.targets, strict=True):
        factors = units.of_each(problem.outputs)[list(target.states)]
        if target.mean is not None:
            section["mean"] = (factors * target.mean).tolist()
        if target.covariance is not None:
            set_spread(section, np.outer(factors, factors) * target.covariance)


def _convert_times(document: Document, factor: float) -> None:
    scale_keys(document["time"], "horizon dt grid", factor)
    for section in (document.get("impulses", {}), *document.get("waypoints", []), *windows_in(document)):
        scale_keys(section, "at during", factor)
