"""A policy with its filter, flown one step at a time. The exports do the same in their own languages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covctl_cli.problem import Problem, evaluate, names_in
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.expression import Expression
from covctl_cli.solver.solution import Policy


def reading_names(problem: Problem) -> tuple[str, ...]:
    """What a controller is given at each step: the sensors' readings, or else the state."""
    return tuple(sensor.name for sensor in problem.sensors) or problem.states


def reading_schedule(problem: Problem) -> NDArray[np.bool_]:
    """(N, readings) whether each counts at each step."""
    if not problem.sensors:
        return np.ones((problem.steps, len(problem.states)), dtype=bool)
    reads = np.zeros((problem.steps, len(problem.sensors)), dtype=bool)
    for column, sensor in zip(reads.T, problem.sensors, strict=True):
        column[list(sensor.steps)] = True
    return reads


class Formulas:
    """Some of a problem's expressions, as one function of the states (..., n), the controls (..., m) and the time."""

    def __init__(self, problem: Problem, expressions: Sequence[Expression]) -> None:
        self._problem, self._expressions = problem, expressions
        needed = set().union(*(names_in(expression, problem.definitions) for expression in expressions))
        self._definitions = {name: formula for name, formula in problem.definitions.items() if name in needed}

    def __call__(self, x: Array, u: Array | None, t: float | Array) -> Array:
        """(..., expressions)"""
        values = self._values(x, u, t)
        for name, formula in self._definitions.items():
            values[name] = evaluate(formula, values)
        out = np.empty((*x.shape[:-1], len(self._expressions)))
        for i, expression in enumerate(self._expressions):
            out[..., i] = evaluate(expression, values)
        return out

    def _values(self, x: Array, u: Array | None, t: float | Array) -> dict[str, Any]:
        problem = self._problem
        values = {**problem.parameters, "t": t, **dict(zip(problem.states, np.moveaxis(x, -1, 0), strict=True))}
        if u is not None:
            values.update(zip(problem.controls, np.moveaxis(u, -1, 0), strict=True))
        return values


class NoiselessStep:
    """The plant from one grid time to the next, with any impulse."""

    def __init__(self, problem: Problem, times: Array, formulas: type[Formulas] = Formulas) -> None:
        self._problem, self._times = problem, times
        self._drift = formulas(problem, problem.drift)
        self._jump = formulas(problem, problem.impulses.jump if problem.impulses else ())

    def __call__(self, k: int, x: Array, u: Array, substeps: int) -> Array:
        problem, f = self._problem, self._drift
        start, end = self._times[k : k + 2]
        if problem.impulses and k in problem.impulses.steps:
            x = x + self._jump(x, u, start)
        if problem.scheme == "discrete":
            return f(x, u, start)
        if problem.scheme == "euler":
            return x + (end - start) * f(x, u, start)
        h = (end - start) / int(substeps)
        for t in (start + h * i for i in range(substeps)):
            a = f(x, u, t)
            b = f(x + h / 2 * a, u, t + h / 2)
            c = f(x + h / 2 * b, u, t + h / 2)
            x = x + h / 6 * (a + 2 * (b + c) + f(x + h * c, u, t + h))
        return x


class Controller:
    """Call `step` once at each grid time but the last. `Run.controller` makes one."""

    estimate: Array  # (n,) or (..., n): predicted for step k, before its readings; without sensors, the last state read
    k: int  # the step that comes next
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
        self.k = 0

    def step(self, readings: ArrayLike) -> Array:
        """The control to hold until the next grid time, for one set of readings or for a batch (..., sensors)."""
        k, policy = self.k, self._policy
        if not 0 <= k < self._problem.steps:
            raise IndexError(f"step {k} is outside 0..{self._problem.steps - 1}")
        estimate = readings = self._cast(_vectors(readings, "readings", self.sensors))
        if policy.filter is not None:
            surprise = np.where(self.reads[k], readings - self._measures(self.estimate, None, policy.t[k]), 0.0)
            estimate = self.estimate + surprise @ self._cast(policy.filter.L[k]).T
        u = policy.saturate(policy.u_ref[k] + (estimate - policy.x_ref[k]) @ policy.K[k].T)
        self.estimate = estimate if policy.filter is None else self._predict(k, estimate, u, policy.filter.substeps[k])
        self.k = k + 1
        return u

    def _cast(self, values: Array) -> Any:
        return np.asarray(values, self._number)

    def __repr__(self) -> str:
        return f"Controller({self._problem.name!r}, k={self.k}, sensors={self.sensors})"


def _vectors(values: ArrayLike, what: str, names: tuple[str, ...]) -> Array:
    array = np.array(values, dtype=float, ndmin=1)
    if array.shape[-1] != len(names):
        raise ValueError(f"the shape of the {what} is {array.shape}, but its last axis must hold {', '.join(names)}")
    return array
