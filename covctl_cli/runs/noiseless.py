"""A problem's formulas and its noiseless step in NumPy, for what must work without compiling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from covctl_cli.problem import Problem, evaluate, names_in
from covctl_cli.problem.definition import INSIDE, Array
from covctl_cli.problem.formulas.expression import Expression


class Formulas:
    """Some of a problem's expressions, as one function of the states (..., n), the controls (..., m) and the time."""

    _number: ClassVar[type] = np.float64

    def __init__(self, problem: Problem, expressions: Sequence[Expression]) -> None:
        self._problem, self._expressions = problem, expressions
        needed = set().union(*(names_in(expression, problem.definitions) for expression in expressions))
        self._definitions = {name: formula for name, formula in problem.definitions.items() if name in needed}

    def __call__(self, x: Array, u: Array | None, t: float | Array) -> Array:
        """(..., expressions)"""
        values = self._values(x, u, t)
        for name, formula in self._definitions.items():
            values[name] = self._evaluate(formula, values)
        out: Array = np.empty((*x.shape[:-1], len(self._expressions)), self._number)
        for i, expression in enumerate(self._expressions):
            out[..., i] = self._evaluate(expression, values)
        return out

    def _evaluate(self, expression: Expression, values: dict[str, Any]) -> Any:
        return evaluate(expression, values)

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
            a = f(x, u, t + INSIDE * h)
            b = f(x + h / 2 * a, u, t + h / 2)
            c = f(x + h / 2 * b, u, t + h / 2)
            x = x + h / 6 * (a + 2 * (b + c) + f(x + h * c, u, t + (1 - INSIDE) * h))
        return x
