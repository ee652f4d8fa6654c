"""A problem as covctl understood it, for people."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict

import numpy as np

from covctl_cli.cli.tables import figure, show_table
from covctl_cli.cli.terminal import say, text
from covctl_cli.problem import Problem, format_expression
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import counted
from covctl_cli.problem.formulas.expression import ZERO, Expression, Operation

PLANTS = {
    "sde": "the continuous SDE (Ito), with the control held over each step",
    "euler": "one Euler-Maruyama step per control step",
    "discrete": "a discrete-time map, with each w standard normal",
}
DIGITS = 8


def explain(problem: Problem) -> None:
    say(text(problem.name, "bold"))
    if problem.description:
        say(problem.description.strip())
    say()
    _section("Sizes", _sizes(problem))
    _section("Parameters", (f"{name} = {figure(value, DIGITS)}" for name, value in problem.parameters.items()))
    _section("Definitions", (f"{name} = {format_expression(value)}" for name, value in problem.definitions.items()))
    _section("Dynamics", _equations(problem))
    _section("Cost", _costs(problem))
    _gaussian("Start", problem.states, problem.initial_mean, problem.initial_covariance, "std")
    target = problem.target
    targeted = [problem.states[i] for i in target.states]
    _gaussian("Target", targeted, target.mean, target.covariance, "std" if target.match == "equal" else "std at most")
    _section("Left free at the end", filter(None, [", ".join(s for s in problem.states if s not in targeted)]))
    _section("Constraints", _constraints(problem))
    _section("Limits", _limits(problem))
    _section("First guess", _guess(problem))
    settings = (f"{name} {value}" for name, value in asdict(problem.settings).items() if value is not None)
    _section("Solver", [", ".join([*settings, f"match {target.match}"])])


def _section(title: str, lines: Iterable[str]) -> None:
    if body := "".join(f"  {line}\n" for line in lines):
        say(text(title, "bold"), "\n", body)


def _sizes(problem: Problem) -> Iterator[str]:
    yield f"{counted(len(problem.states), 'state')}: {', '.join(problem.states)}"
    yield f"{counted(len(problem.controls), 'control')}: {', '.join(problem.controls)}"
    yield counted(len(problem.diffusion[0]), "noise source")
    yield f"{counted(problem.steps, 'step')} of {figure(problem.dt, DIGITS)}, to t = {figure(problem.horizon, DIGITS)}"
    yield f"scheme {problem.scheme}: {PLANTS[problem.scheme]}"


def _factor(expression: Expression) -> str:
    formula = format_expression(expression)
    is_sum = isinstance(expression, Operation) and expression.operator == "add"
    return f"({formula})" if is_sum or formula.startswith("-") else formula


def _equations(problem: Problem) -> Iterator[str]:
    discrete = problem.scheme == "discrete"
    for state, drift, row in zip(problem.states, problem.drift, problem.diffusion, strict=True):
        opening = f"{state}[k+1] = {format_expression(drift)}" if discrete else f"d {state} = {_factor(drift)} dt"
        noises = (f"{_factor(entry)} {'w' if discrete else 'dW'}{j}" for j, entry in enumerate(row, 1) if entry != ZERO)
        yield " + ".join([opening, *noises])


def _costs(problem: Problem) -> Iterator[str]:
    yield f"running: {format_expression(problem.running_cost)}"
    yield f"terminal: {format_expression(problem.terminal_cost)}"


def _gaussian(title: str, states: Sequence[str], mean: Array, covariance: Array, spread: str) -> None:
    std = np.sqrt(np.diag(covariance))

    def correlations(i: int) -> str:
        others = [j for j in range(len(states)) if j != i and covariance[i, j] and std[i] and std[j]]
        return ", ".join(f"{figure(covariance[i, j] / std[i] / std[j])} with {states[j]}" for j in others)

    rows = [[f"  {s}", figure(mean[i], DIGITS), figure(std[i], DIGITS), correlations(i)] for i, s in enumerate(states)]
    show_table([title, "mean", spread, "correlation" if any(row[-1] for row in rows) else ""], rows, words=(0, 3))


def _constraints(problem: Problem) -> Iterator[str]:
    for constraint in problem.constraints:
        first, last = (figure(problem.times[constraint.steps[end]], DIGITS) for end in (0, -1))
        yield f"{constraint.text}, with a risk of {constraint.risk:g} at each step from t = {first} to {last}"
        yield f"  broken where {format_expression(constraint.excess)} > 0"


def _limits(problem: Problem) -> Iterator[str]:
    for control, lower, upper in zip(problem.controls, problem.lower, problem.upper, strict=True):
        if np.isfinite([lower, upper]).any():
            yield f"{lower:.{DIGITS}g} <= {control} <= {upper:.{DIGITS}g}"


def _guess(problem: Problem) -> Iterator[str]:
    for names, table in ((problem.controls, problem.guess), (problem.states, problem.state_guess)):
        if table is None:
            continue
        for name, values in zip(names, table.T, strict=True):
            if not np.isnan(values).any():
                least, most = figure(values.min()), figure(values.max())
                yield f"{name} = {least}" if least == most else f"{name} between {least} and {most}"
