"""A saved policy on another problem: as a warm start, or on a changed plant."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array, Sensor
from covctl_cli.problem.reordering import over_states
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.run import Run
from covctl_cli.solver.solution import Policy


def label(run: Run) -> str:
    return str(run.path) if run.path else f"the unsaved run of {run.problem.name}"


def finite_policy(run: Run) -> Policy:
    policy = run.policy
    if not all(np.isfinite(array).all() for array in (policy.x_ref, policy.u_ref, policy.K)):
        raise RunError(f"{label(run)} ended as '{run.status}', and its policy holds numbers that are not finite.")
    return policy


def policy_for(problem: Problem, run: Run) -> Policy:
    """The run's policy with its states and controls in the problem's order.

    It has no gain on an uncertain parameter that it did not know of, and loses any on one that the problem lacks.
    """
    solved, policy = run.problem, finite_policy(run)
    _require_same("states", _declared(problem), _declared(solved), run)
    _require_same("controls", problem.controls, solved.controls, run)
    x, u = _selection(problem.states, solved.states), [solved.controls.index(name) for name in problem.controls]
    return Policy(
        t=policy.t,
        x_ref=policy.x_ref @ x.T + problem.initial_mean * ~x.any(axis=1),
        u_ref=policy.u_ref.take(u, axis=1),
        K=policy.K.take(u, axis=1) @ x.T,
        lower=policy.lower[u],
        upper=policy.upper[u],
        norm_limits=tuple(replace(each, controls=tuple(map(u.index, each.controls))) for each in policy.norm_limits),
        filter=policy.filter and replace(policy.filter, L=x @ policy.filter.L, P=x @ policy.filter.P @ x.T),
    )


class Pairing(NamedTuple):
    """Two problems over the same states, controls and sensors, and a policy that fits both."""

    plant: Problem
    policy: Policy  # saturated by the plant's limits
    onboard: Problem  # the model that the policy was solved for, and that its filter keeps


def on_plant(plant: Problem, run: Run) -> Pairing:
    solved = run.problem
    for name in plant.free:
        if plant.parameters[name] != solved.parameters.get(name):
            raise RunError(f"only a solve can choose a free parameter. To test this policy, give '{name}' a number.")
    if plant.steps != solved.steps or not np.allclose(plant.times, solved.times, rtol=1e-9, atol=0):
        same = plant.steps == solved.steps and math.isclose(plant.horizon, solved.horizon, rel_tol=1e-9)
        other = "other times on the way" if same else f"{plant.steps} over {plant.horizon:g}"
        raise RunError(
            f"the policy of {label(run)} has {solved.steps} steps over a horizon of {solved.horizon:g}, but the "
            f"changed problem has {other}. A policy fits only its own time grid; "
            "for another, solve again with --warm-start."
        )
    _require_same("states", _declared(plant), _declared(solved), run)
    states = plant.states + tuple(name for name in solved.uncertain if name not in plant.states)
    plant = replace(over_states(plant, states), sensors=_sensors_for(plant, run))
    policy = replace(policy_for(plant, run), lower=plant.lower, upper=plant.upper, norm_limits=plant.norm_limits)
    return Pairing(plant=plant, policy=policy, onboard=replace(over_states(solved, states), controls=plant.controls))


def _sensors_for(plant: Problem, run: Run) -> tuple[Sensor, ...]:
    """In the order in which the policy takes their readings."""
    own = run.problem.sensors
    if "sensors" not in plant.document and "sensors" not in run.problem.document:  # every state is read exactly
        return own
    if not own:
        raise RunError(
            f"the policy of {label(run)} was solved with the state known, so it has no filter for any sensors. "
            "Solve the problem again with them."
        )
    real = {sensor.name: sensor for sensor in plant.sensors}
    _require_same("sensors", tuple(real), tuple(sensor.name for sensor in own), run)
    return tuple(real[sensor.name] for sensor in own)


def _declared(problem: Problem) -> tuple[str, ...]:
    return tuple(name for name in problem.states if name not in problem.uncertain)


def _selection(wanted: tuple[str, ...], held: tuple[str, ...]) -> Array:
    return 1.0 * (np.array(wanted)[:, None] == np.array(held))


def _require_same(kind: str, wanted: tuple[str, ...], held: tuple[str, ...], run: Run) -> None:
    if set(wanted) != set(held):
        raise RunError(
            f"the policy of {label(run)} does not fit this problem: its {kind} are {', '.join(held)}, "
            f"and the problem's are {', '.join(wanted) or 'none'}. The names must be the same, in any order."
        )
