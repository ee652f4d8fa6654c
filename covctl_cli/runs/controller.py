"""A policy with its filter, flown one step at a time. The exports do the same in their own languages."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.runs.noiseless import Formulas, NoiselessStep
from covctl_cli.solver.solution import Policy

Count = int | NDArray[np.int64]  # in a batch, one for each path


def reading_names(problem: Problem) -> tuple[str, ...]:
    """What a controller is given at each step: the sensors' readings, or else the state."""
    return tuple(sensor.name for sensor in problem.sensors) or problem.states


def reading_schedule(problem: Problem) -> NDArray[np.bool_]:
    """(N, readings) whether each counts at each step."""
    steps = range(problem.steps)
    schedules = [sensor.steps for sensor in problem.sensors] or [steps] * len(problem.states)
    return np.column_stack([np.isin(steps, schedule) for schedule in schedules])


class Controller:
    """Call `step` once at each grid time but the last. `Run.controller` makes one."""

    estimate: Array  # (n,) or (..., n): predicted for step k, before its readings; without sensors, the last state read
    k: int  # the step that comes next
    missed: Count  # the readings that were due, and that the steps went on without
    restarts: Count  # the times that the filter's prediction was not finite, and gave way to the reference
    sensors: tuple[str, ...]  # what the readings are, in order; without sensors, the states
    reads: NDArray[np.bool_]  # (N, sensors) which of them count at each step

    _number: ClassVar[type] = np.float64
    _formulas: ClassVar[type[Formulas]] = Formulas

    def __init__(self, problem: Problem, policy: Policy, estimate: ArrayLike | None = None) -> None:
        arrays = {name: self._cast(getattr(policy, name)) for name in ("t", "x_ref", "u_ref", "K", "lower", "upper")}
        self._problem, self._policy = problem, replace(policy, **arrays)
        self._measures = self._formulas(problem, [sensor.measures for sensor in problem.sensors])
        self._predict = NoiselessStep(problem, self._policy.t, self._formulas)
        self.sensors, self.reads = reading_names(problem), reading_schedule(problem)
        first = problem.initial_mean if estimate is None else estimate
        self.estimate = self._cast(_vectors(first, "estimate", problem.states))
        self.k = self.missed = self.restarts = 0

    def step(self, readings: ArrayLike) -> Array:
        """The control to hold until the next grid time, for one set of readings or for a batch (..., sensors).

        It goes on without a reading that is not finite, and without all of them if they make its numbers overflow.
        """
        k, policy = self.k, self._policy
        if not 0 <= k < self._problem.steps:
            raise IndexError(f"step {k} is outside 0..{self._problem.steps - 1}")
        with np.errstate(all="ignore"):
            estimate, used = self._updated(self._cast(_vectors(readings, "readings", self.sensors)))
            sound = _all_finite(estimate) & _all_finite(policy.unsaturated(k, estimate))
            estimate = np.where(sound, estimate, policy.x_ref[k] if policy.filter is None else self.estimate)
            u = policy.unsaturated(k, estimate)
            u = policy.saturate(np.where(_all_finite(u), u, policy.u_ref[k]))
            if policy.filter is not None:
                predicted = self._predict(k, estimate, u, policy.filter.substeps[k])
                estimate = np.where(_all_finite(predicted), predicted, policy.x_ref[k + 1])
                self.restarts = self.restarts + _count(~_all_finite(predicted))
        self.estimate = estimate
        self.missed = self.missed + _count(self.reads[k] & ~(used & sound))
        self.k = k + 1
        return u

    def _updated(self, readings: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The estimate after this step's readings, and which of them it has used."""
        k, policy = self.k, self._policy
        if policy.filter is None:
            used = np.isfinite(readings)
            return np.where(used, readings, policy.x_ref[k]), used
        surprise = readings - self._measures(self.estimate, None, policy.t[k])
        used = self.reads[k] & np.isfinite(surprise)
        return self.estimate + np.where(used, surprise, 0) @ self._cast(policy.filter.L[k]).T, used

    def _cast(self, values: Array) -> Any:
        return np.asarray(values, self._number)

    def __repr__(self) -> str:
        return f"Controller({self._problem.name!r}, k={self.k}, sensors={self.sensors})"


def _all_finite(vectors: Array) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(vectors).all(axis=-1, keepdims=True))


def _count(flags: NDArray[np.bool_]) -> Count:
    return int(flags.sum()) if flags.ndim == 1 else flags.sum(axis=-1)


def _vectors(values: ArrayLike, what: str, names: tuple[str, ...]) -> Array:
    array = np.array(values, dtype=float, ndmin=1)
    if array.shape[-1] != len(names):
        raise ValueError(f"the shape of the {what} is {array.shape}, but its last axis must hold {', '.join(names)}")
    return array
