"""Entries of summary.json and of the archives, checked as they are read. A bad one raises KeyError or ValueError."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array, Target
from covctl_cli.runs import layout
from covctl_cli.runs.summary import QUANTILE_ENTRIES
from covctl_cli.solver.solution import Check, Estimate, Multipliers, Reached, RiskReport, Tracking

Shape = tuple[int | None, ...]  # None is any length
Entry = Mapping[str, Any]
T = TypeVar("T")


def as_type(value: object, kind: type[T]) -> T:
    if type(value) is not kind:
        raise ValueError(f"{value!r:.40} is not of type {kind.__name__}")
    return value


def as_number(value: Any) -> float:
    return math.nan if value is None else float(value)


def as_array(source: Mapping[str, Any], name: str, shape: Shape) -> Array:
    if name not in source:
        raise KeyError(name)
    array = np.asarray(source[name], dtype=float)
    if array.shape == (0,) and 0 in shape:  # JSON cannot give the shape of an empty matrix
        return np.empty([length or 0 for length in shape])
    if array.ndim != len(shape) or any(due not in (None, got) for due, got in zip(shape, array.shape, strict=True)):
        wanted = str(shape).replace("None", "any")
        raise ValueError(f"'{name}' has shape {array.shape}, but {layout.PROBLEM} calls for {wanted}")
    return array


def read_free(summary: Entry, problem: Problem) -> dict[str, float]:
    free = {name: as_number(value) for name, value in as_type(summary.get("free", {}), dict).items()}
    if free.keys() != problem.free.keys():
        raise ValueError(f"'free' does not name the free parameters of {layout.PROBLEM}")
    for name, bounds in problem.free.items():
        if not bounds.least <= free[name] <= bounds.most:
            raise ValueError(f"the free parameter {name} = {free[name]} is outside its bounds")
    return free


def read_check(summary: Entry, problem: Problem) -> Check:
    check = summary["check"]
    entries = [waypoint["reached"] for waypoint in summary.get("waypoints", [])]
    if problem.target is not None:
        entries.append({**summary, **summary["reached"]})  # an early run has only the errors of the whole check
    if len(entries) != len(problem.targets):
        raise ValueError(f"its waypoints are not those of {layout.PROBLEM}")
    reached = tuple(_reached(entry, target) for entry, target in zip(entries, problem.targets, strict=True) if entry)
    return Check(
        holds=as_type(check["holds"], bool),
        certified=as_type(check.get("certified", False), bool),
        tolerance=as_number(check["tolerance"]),
        samples=as_type(check["samples"], int),
        seed=as_type(check["seed"], int),
        diverged=as_type(check["diverged"], int),
        mean=reached[-1].mean if problem.target else np.empty(0),
        covariance=reached[-1].covariance if problem.target else np.empty((0, 0)),
        mean_error=_error(summary, "mean"),
        covariance_error=_error(summary, "covariance"),
        cost=Estimate(as_number(summary["cost"]["sampled"]), as_number(summary["sampling_errors"]["cost"])),
        risks=tuple(map(_risk_report, summary["constraints"])),
        saturation=np.array([as_number(summary["saturation"][control]) for control in problem.controls]),
        reached=reached,
        cost_quantiles={
            float(share): Estimate(*(as_number(summary["cost"][key][share]) for key in QUANTILE_ENTRIES))
            for share in summary["cost"].get("quantiles", {})
        },
        beyond_tables=tuple(map(str, summary.get("beyond_tables", ()))),
        tracking=None if summary.get("tracking") is None else _tracking(summary["tracking"], problem),
    )


def read_multipliers(entry: Entry, problem: Problem) -> Multipliers:
    r = sum(len(target.states) for target in problem.targets)
    return Multipliers(
        mean=as_array(entry, "mean", (r,)),
        covariance=as_array(entry, "covariance", (r, r)),
        constraints=as_array(entry, "constraints", (len(problem.constraints), problem.steps + 1)),
        spread_price=as_number(entry["spread_price"]),
    )


def _error(entry: Entry, name: str) -> Estimate:
    bound = entry.get("bounds", {}).get(name)  # an early run has none, and is not certified
    return Estimate(as_number(entry["errors"][name]), as_number(entry["sampling_errors"][name]), as_number(bound))


def _reached(entry: Entry, target: Target) -> Reached:
    r = len(target.states)
    mean, covariance = as_array(entry, "mean", (r,)), as_array(entry, "covariance", (r, r))
    return Reached(mean, covariance, _error(entry, "mean"), _error(entry, "covariance"))


def _tracking(entry: Entry, problem: Problem) -> Tracking:
    if entry["worst_state"] not in problem.states:
        raise ValueError(f"{entry['worst_state']!r:.40} is not a state")
    return Tracking(
        error=as_array(entry, "error", (len(problem.states),)),
        believed=as_array(entry, "believed", (len(problem.states),)),
        worst_ratio=as_number(entry["worst_ratio"]),
        worst_state=problem.states.index(entry["worst_state"]),
        worst_time=as_number(entry["worst_time"]),
    )


def _risk_report(entry: Entry) -> RiskReport:
    return RiskReport(
        constraint=as_type(entry["keep"], str),
        risk=as_number(entry["risk"]),
        worst=Estimate(
            value=as_number(entry["worst_rate"]),
            sampling_error=as_number(entry["sampling_error"]),
            bound=as_number(entry.get("bound")),
        ),
        time=as_number(entry["time"]),
        holds=as_type(entry["holds"], bool),
        confirmed=as_type(entry["confirmed"], bool),
        note=as_type(entry["note"], str),
        tilted_paths=as_type(entry.get("tilted_paths", 0), int),
    )
