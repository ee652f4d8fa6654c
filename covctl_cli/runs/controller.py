"""A policy with its filter, flown one step at a time. The exports do the same in their own languages."""

from __future__ import annotations

from collections.abc import Sequence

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
        problem = self._problem
        values = {**problem.parameters, "t": t, **dict(zip(problem.states, np.moveaxis(x, -1, 0), strict=True))}
        if u is not None:
            values.update(zip(problem.controls, np.moveaxis(u, -1, 0), strict=True))
        for name, formula in self._definitions.items():
            values[name] = evaluate(formula, values)
        out = np.empty((*x.shape[:-1], len(self._expressions)))
        for i, expression in enumerate(self._expressions):
            out[..., i] = evaluate(expression, values)
        return out


class Controller:
    """Call `step` once at each grid time but the last. `Run.controller` makes one."""

    estimate: Array  # (n,) or (..., n): predicted for step k, before its readings; without sensors, the last state read
    k: int  # the step that comes next
    sensors: tuple[str, ...]  # what the readings are, in order; without sensors, the states
    reads: NDArray[np.bool_]  # (N, sensors) which of them count at each step

    def __init__(self, problem: Problem, policy: Policy, estimate: ArrayLike | None = None) -> None:
        self._problem, self._policy = problem, policy
        self._measures = Formulas(problem, [sensor.measures for sensor in problem.sensors])
        self._drift = Formulas(problem, problem.drift)
        self._jump = Formulas(problem, problem.impulses.jump if problem.impulses else ())
        self.sensors, self.reads = reading_names(problem), reading_schedule(problem)
        self.estimate = _vectors(problem.initial_mean if estimate is None else estimate, "estimate", problem.states)
        self.k = 0

    def step(self, readings: ArrayLike) -> Array:
        """The control to hold until the next grid time, for one set of readings or for a batch (..., sensors)."""
        k, policy = self.k, self._policy
        if not 0 <= k < self._problem.steps:
            raise IndexError(f"step {k} is outside 0..{self._problem.steps - 1}")
        estimate = readings = _vectors(readings, "readings", self.sensors)
        if policy.filter is not None:
            surprise = np.where(self.reads[k], readings - self._measures(self.estimate, None, policy.t[k]), 0.0)
            estimate = self.estimate + surprise @ policy.filter.L[k].T
        u = policy(k, estimate)
        self.estimate = estimate if policy.filter is None else self._predict(estimate, u, policy.filter.substeps[k])
        self.k = k + 1
        return u

    def _predict(self, x: Array, u: Array, substeps: int) -> Array:
        """The plant's noiseless step."""
        problem, f = self._problem, self._drift
        start, end = self._policy.t[self.k : self.k + 2]
        if problem.impulses and self.k in problem.impulses.steps:
            x = x + self._jump(x, u, start)
        if problem.scheme == "discrete":
            return f(x, u, start)
        if problem.scheme == "euler":
            return x + (end - start) * f(x, u, start)
        h = (end - start) / substeps
        for t in start + h * np.arange(substeps):
            a = f(x, u, t)
            b = f(x + h / 2 * a, u, t + h / 2)
            c = f(x + h / 2 * b, u, t + h / 2)
            x = x + h / 6 * (a + 2 * (b + c) + f(x + h * c, u, t + h))
        return x

    def __repr__(self) -> str:
        return f"Controller({self._problem.name!r}, k={self.k}, sensors={self.sensors})"


def _vectors(values: ArrayLike, what: str, names: tuple[str, ...]) -> Array:
    array = np.array(values, dtype=float, ndmin=1)
    if array.shape[-1] != len(names):
        raise ValueError(f"the shape of the {what} is {array.shape}, but its last axis must hold {', '.join(names)}")
    return array
