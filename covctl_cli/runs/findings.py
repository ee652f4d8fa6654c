"""What the summary, the report and the figures all read from a solution, and their words for it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array, Target
from covctl_cli.solver.solution import Check, Reached

_ON_BOUND = 1e-4  # of the range between the bounds


def deviations(covariance: Array) -> Array:
    """(..., n) standard deviations, from (..., n, n)."""
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def place_of(problem: Problem, target: Target) -> str:
    return "the target" if target is problem.target else f"the waypoint at t = {problem.times[target.step]:.4g}"


def reached_by(problem: Problem, check: Check) -> tuple[Reached, ...]:
    """The errors of a lone target are those of the whole check."""
    if check.reached or problem.waypoints or problem.target is None:
        return check.reached
    return (Reached(check.mean, check.covariance, check.mean_error, check.covariance_error),)


def free_on_bounds(problem: Problem, chosen: Mapping[str, float]) -> dict[str, Literal["min", "max"]]:
    """The free parameters that ended on a bound, each with that bound's key."""
    ended: dict[str, Literal["min", "max"]] = {}
    for name, value in chosen.items():
        bounds = problem.free[name]
        if min(value - bounds.least, bounds.most - value) <= _ON_BOUND * (bounds.most - bounds.least):
            ended[name] = "min" if value - bounds.least <= bounds.most - value else "max"
    return ended


class Actuator(NamedTuple):
    """What saturates as one: a control with limits of its own, or the other members of a limited norm."""

    name: str
    controls: tuple[int, ...]
    box: tuple[float, float] | None
    norm: tuple[str, float] | None  # the formula and its most


def actuators_of(problem: Problem) -> list[Actuator]:
    boxed = np.flatnonzero(np.isfinite(problem.lower) | np.isfinite(problem.upper)).tolist()
    norms: dict[int, tuple[str, float]] = {}
    groups = []
    for limit in problem.norm_limits:
        norm = f"norm({', '.join(problem.controls[j] for j in limit.controls)})", limit.most
        norms |= dict.fromkeys(limit.controls, norm)
        if others := tuple(j for j in limit.controls if j not in boxed):
            groups.append(Actuator(limit.label, others, None, norm))
    return [
        *(Actuator(problem.controls[j], (j,), (problem.lower[j], problem.upper[j]), norms.get(j)) for j in boxed),
        *groups,
    ]


def lost_track(problem: Problem, check: Check) -> str:
    """A warning, or nothing if the filter's error is about what it believes."""
    tracking = check.tracking
    if tracking is None or not tracking.is_lost or check.samples <= check.diverged:
        return ""
    is_figure = tracking.worst_ratio < 1e3 and tracking.believed[tracking.worst_state] > 0
    ratio = f"{tracking.worst_ratio:.3g} times" if is_figure else "far beyond"
    return (
        f"The filter loses track: at t = {tracking.worst_time:.4g}, its error in "
        f"{problem.states[tracking.worst_state]} is {ratio} what it believes."
    )
