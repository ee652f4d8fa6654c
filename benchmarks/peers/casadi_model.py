"""A problem's step, costs and constraints as CasADi functions."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import casadi as ca

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.formulas.expression import Expression, Name, Number, Operation

# Given an operation and its converted operands: what to put in its place, or None to keep it.
Rule = Callable[[Operation, list[ca.SX]], ca.SX | None]

_FOLDED: dict[str, Callable[..., ca.SX]] = {"add": operator.add, "mul": operator.mul, "min": ca.fmin, "max": ca.fmax}
_RENAMED: dict[str, Callable[..., ca.SX]] = {
    "neg": operator.neg,
    "div": operator.truediv,
    "pow": operator.pow,
    "abs": ca.fabs,
    "where": lambda condition, a, b: ca.if_else(condition > 0, a, b),
    "norm": lambda *components: ca.norm_2(ca.vertcat(*components)),
}


@dataclass(frozen=True)
class CasadiModel:
    """x⁺ = g(z, t) + G(z, t) ξ, with z = (x, u)."""

    step: ca.Function  # (z, t) -> g, the step's cost
    noise: ca.Function  # (z, t) -> G
    curvature: ca.Function  # (z, t) -> half the Hessian of the step's cost
    terminal: ca.Function  # x -> the cost, half its Hessian
    excesses: tuple[ca.Function, ...]  # (z, t) -> c, its gradient


def casadi_model(problem: Problem) -> CasadiModel:
    n, m = len(problem.states), len(problem.controls)
    z, t = ca.SX.sym("z", n + m), ca.SX.sym("t")
    names = {name: ca.SX(value) for name, value in problem.parameters.items()}
    names |= {"t": t, **dict(zip(problem.states + problem.controls, ca.vertsplit(z), strict=True))}
    for name, definition in problem.definitions.items():
        names[name] = convert(definition, names)

    f = ca.vertcat(*(convert(entry, names) for entry in problem.drift))
    F = ca.sparsify(ca.vertcat(*(ca.horzcat(*(convert(e, names) for e in row)) for row in problem.diffusion)))
    F = F if F.numel() else ca.SX(n, 1)
    running = convert(problem.running_cost, names)
    h = 1.0 if problem.scheme == "discrete" else problem.dt
    if problem.scheme == "sde":
        rates = ca.Function("rates", [z, t], [ca.vertcat(f, ca.SX(m, 1)), running])
        slope, rate = rates(z, t)
        middle = z + h / 2 * slope
        end, cost = z + h / 6 * slope, h / 6 * rate
        for node, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            slope, rate = rates(z + node * h * slope, t + node * h)
            end, cost = end + weight * h / 6 * slope, cost + weight * h / 6 * rate
        # The kick comes halfway, and drifts for the rest of the step.
        kick = ca.Function("kick", [z, t], [F + h / 2 * ca.jacobian(f, z)[:, :n] @ F])
        g, G = end[:n], h**0.5 * kick(middle, t + h / 2)
    else:
        g, G, cost = (f if problem.scheme == "discrete" else z[:n] + h * f), h**0.5 * F, h * running

    terminal = ca.substitute(convert(problem.terminal_cost, names), t, problem.horizon)
    excesses = [convert(constraint.excess, names) for constraint in problem.constraints]
    return CasadiModel(
        ca.Function("step", [z, t], [g, cost]),
        ca.Function("noise", [z, t], [G]),
        ca.Function("curvature", [z, t], [h / 2 * ca.hessian(running, z)[0]]),
        ca.Function("terminal", [z[:n]], [terminal, ca.hessian(terminal, z[:n])[0] / 2]),
        tuple(ca.Function("excess", [z, t], [excess, ca.gradient(excess, z)]) for excess in excesses),
    )


def convert(expression: Expression, names: Mapping[str, ca.SX], rule: Rule | None = None) -> ca.SX:
    if isinstance(expression, Number):
        return ca.SX(expression.value)
    if isinstance(expression, Name):
        return names[expression.name]
    operands = [convert(operand, names, rule) for operand in expression.operands]
    if rule and (replacement := rule(expression, operands)) is not None:
        return replacement
    if expression.operator in _FOLDED:
        return reduce(_FOLDED[expression.operator], operands)
    return (_RENAMED.get(expression.operator) or getattr(ca, expression.operator))(*operands)
