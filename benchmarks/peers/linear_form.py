"""A linear problem as matrices that act on w = (1, x, u)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.problem.formulas.expression import Expression
from covctl_cli.problem.formulas.symbolic import to_sympy


class NotLinearError(ValueError):
    """The problem has no exact semidefinite program."""


@dataclass(frozen=True, eq=False)
class LinearForm:
    """x⁺ = step[k] w + Σ_j noise[k, j] w ξ_j, at a cost of wᵀ running[k] w, and (1, x)ᵀ terminal (1, x) at the end."""

    step: Array  # (N, n, 1 + n + m)
    noise: Array  # (N, p, n, 1 + n + m)
    running: Array  # (N, 1 + n + m, 1 + n + m)
    terminal: Array  # (1 + n, 1 + n)


def linear_form(problem: Problem) -> LinearForm:
    if problem.scheme == "sde":
        raise NotLinearError("the scheme must be euler or discrete")
    if problem.constraints or np.isfinite([problem.lower, problem.upper]).any():
        raise NotLinearError("constraints and limits have no exact semidefinite form")
    n, steps = len(problem.states), problem.steps
    polynomials = _Polynomials(problem)
    starts = problem.times[:-1]
    step = polynomials.affine(problem.drift, starts)
    columns = [polynomials.affine(column, starts) for column in zip(*problem.diffusion, strict=True)]
    noise = np.stack(columns, axis=1) if columns else np.zeros((steps, 0, *step.shape[1:]))
    running = polynomials.quadratic(problem.running_cost, starts)
    terminal = polynomials.quadratic(problem.terminal_cost, problem.times[-1:])[0, : 1 + n, : 1 + n]
    if problem.scheme == "euler":
        step = np.eye(n, step.shape[2], k=1) + problem.dt * step
        noise, running = np.sqrt(problem.dt) * noise, problem.dt * running
    return LinearForm(step, noise, running, terminal)


class _Polynomials:
    """Reads the coefficients of a problem's expressions, which may vary with time."""

    def __init__(self, problem: Problem) -> None:
        variables = problem.states + problem.controls
        self._z = sympy.symbols(f"z:{len(variables)}", real=True)
        self._t = sympy.Symbol("t", real=True)
        self._names = {name: sympy.Float(value, 17) for name, value in problem.parameters.items()}
        self._names |= {"t": self._t, **dict(zip(variables, self._z, strict=True))}
        for name, definition in problem.definitions.items():
            self._names[name] = to_sympy(definition, self._names)

    def affine(self, expressions: Sequence[Expression], times: Array) -> Array:
        rows = np.zeros((len(times), len(expressions), 1 + len(self._z)))
        for row, expression in enumerate(expressions):
            for (i,), values in self._terms(expression, 1, times).items():
                rows[:, row, i] = values
        return rows

    def quadratic(self, expression: Expression, times: Array) -> Array:
        form = np.zeros((len(times), 1 + len(self._z), 1 + len(self._z)))
        for (i, j), values in self._terms(expression, 2, times).items():
            form[:, i, j] = values
        return (form + form.mT) / 2

    def _terms(self, expression: Expression, degree: int, times: Array) -> dict[tuple[int, ...], Array]:
        """Each monomial as the places in w of its `degree` factors, with its coefficient at each time."""
        formula = to_sympy(expression, self._names)
        polynomial = formula.as_poly(*self._z)
        if polynomial is None or polynomial.total_degree() > degree:
            raise NotLinearError(f"{formula} is not a polynomial of degree {degree} in the states and controls")
        terms = {}
        for powers, coefficient in polynomial.terms():
            factors = np.repeat(np.arange(1 + len(powers)), [degree - sum(powers), *powers])
            values = [coefficient.subs(self._t, time) for time in times] if coefficient.has(self._t) else coefficient
            terms[tuple(factors.tolist())] = np.array(values, dtype=float)
        return terms
