"""A problem without its noise, transcribed for IPOPT by multiple shooting."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.peers.casadi_model import convert
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.problem.formulas.expression import Expression, Number, Operation

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-8,
    "ipopt.max_iter": 400,
    "ipopt.max_cpu_time": 30.0,
}
_WARM: dict[str, Any] = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
    "ipopt.mu_init": 1e-5,
}
_SHARPER_CONSTRAINTS = 0.03  # a rounded max is larger than the true one, which would wear a thin wall away
_FENCE = np.arange(1, 6) / 6  # the fractions of a step at which a fenced path also keeps out of walls


@dataclass(frozen=True)
class Path:
    x: Array  # (n, N + 1)
    u: Array  # (m, N)
    multipliers: tuple[Array, Array] | None = None  # of the bounds and the constraints, for a warm start


class Formulas:
    """The problem's formulas as functions of (x, u, t, widths), with each kink rounded over a width of its own."""

    def __init__(self, problem: Problem, *, rounded: bool) -> None:
        self.problem = problem
        x, u, t = ca.SX.sym("x", len(problem.states)), ca.SX.sym("u", len(problem.controls)), ca.SX.sym("t")
        self._widths: list[ca.SX] = []
        self._distances: list[ca.SX] = []
        rule = self._round if rounded else None
        names = {name: ca.SX(value) for name, value in problem.parameters.items()}
        names |= {"t": t, **dict(zip(problem.states + problem.controls, ca.vertsplit(ca.vertcat(x, u)), strict=True))}
        for name, definition in problem.definitions.items():
            names[name] = convert(definition, names, rule)
        drift = ca.vertcat(*(convert(entry, names, rule) for entry in problem.drift))
        running, terminal = (convert(cost, names, rule) for cost in (problem.running_cost, problem.terminal_cost))
        before = len(self._widths)
        excesses = [convert(constraint.excess, names, rule) for constraint in problem.constraints]

        self.kinks = len(self._widths)
        self.sharpness = np.where(np.arange(self.kinks) < before, 1.0, _SHARPER_CONSTRAINTS)
        inputs = [x, u, t, ca.vertcat(ca.SX(0, 1), *self._widths)]
        self.rates = ca.Function("rates", inputs, [drift, running], {"cse": True})
        self.terminal = ca.Function("terminal", inputs, [terminal])
        self.excesses = [ca.Function("excess", inputs, [excess]) for excess in excesses]
        self.normals = [ca.Function("normal", inputs, [ca.gradient(excess, x)]) for excess in excesses]
        self.distances = ca.Function("distances", inputs, [ca.vertcat(ca.SX(0, 1), *self._distances)])
        self.walls = [i for i, c in enumerate(problem.constraints) if c.steps[0] > 0 and _has_corners(c.excess)]

    def step(self, substeps: int) -> ca.Function:
        """(x, u, t, widths) -> the next state, the step's cost"""
        inputs = x, u, t, widths = self.rates.sx_in()
        if self.problem.scheme != "sde":
            f, running = self.rates(*inputs)
            dt = self.problem.dt
            outputs = [f, running] if self.problem.scheme == "discrete" else [x + dt * f, dt * running]
            return ca.Function("step", inputs, outputs)
        h, cost = self.problem.dt / substeps, ca.SX(0)
        for substep in range(substeps):
            start, slope = x, 0
            for node, weight in ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)):
                slope, rate = self.rates(start + node * h * slope, u, t + (substep + node) * h, widths)
                x, cost = x + weight * h / 6 * slope, cost + weight * h / 6 * rate
        return ca.Function("step", inputs, [x, cost], {"cse": True})

    def _round(self, operation: Operation, operands: list[ca.SX]) -> ca.SX | None:
        if operation.operator == "abs":
            return self._root(operands[0] ** 2)
        if operation.operator == "sqrt" and _is_sum_of_squares(operation.operands[0]):
            return self._root(operands[0])
        if operation.operator in ("min", "max"):
            sign = 1 if operation.operator == "max" else -1
            return reduce(lambda a, b: (a + b + sign * self._root((a - b) ** 2)) / 2, operands)
        return None

    def _root(self, square: ca.SX) -> ca.SX:
        self._widths.append(ca.SX.sym("width"))
        self._distances.append(ca.sqrt(square))
        return ca.sqrt(square + self._widths[-1] ** 2)


@dataclass(frozen=True)
class Units:
    """Typical sizes, in multiples of which IPOPT sees everything."""

    x: Array  # (n, 1)
    u: Array  # (m, 1)
    cost: float
    excesses: list[float]
    kinks: Array


class Shooting:
    """A control is held for each step, the target's mean is an equality, and the limits are bounds."""

    def __init__(self, formulas: Formulas, units: Units, substeps: int) -> None:
        problem = self._problem = formulas.problem
        self._units, times = units, problem.times[None]
        scaled = (
            ca.MX.sym("x", len(problem.states), problem.steps + 1),
            ca.MX.sym("u", len(problem.controls), problem.steps),
        )
        x, u, width = ca.diag(units.x) @ scaled[0], ca.diag(units.u) @ scaled[1], ca.MX.sym("width")
        widths = width * ca.DM(units.kinks * formulas.sharpness)
        ends, costs = formulas.step(substeps).map(problem.steps)(x[:, :-1], u, times[:, :-1], widths)
        cost = ca.sum2(costs) + formulas.terminal(x[:, -1], 0, problem.horizon, widths)
        defects = ca.vec(ca.diag(1 / units.x) @ ends - scaled[0][:, 1:])

        held, rows, fences = ca.horzcat(u, u[:, -1]), [], []
        for i, constraint in enumerate(problem.constraints):
            k, excess = list(constraint.steps), formulas.excesses[i].map(len(constraint.steps))
            rows.append(excess(x[:, k], held[:, k], times[:, k], widths).T / units.excesses[i])
            for back in _FENCE if i in formulas.walls else ():
                between = (1 - back) * x[:, k] + back * x[:, [j - 1 for j in k]]
                fences.append(excess(between, 0, times[:, k] - back * problem.dt, widths).T / units.excesses[i])
        self._counts = [sum(block.numel() for block in blocks) for blocks in ([defects], rows, fences)]
        g = ca.vertcat(defects, *rows, *fences)
        self._program = {"x": ca.veccat(*scaled), "p": width, "f": cost / units.cost, "g": g}

    @cached_property
    def _cold(self) -> ca.Function:
        return ca.nlpsol("cold", "ipopt", self._program, _OPTIONS)

    @cached_property
    def _warm(self) -> ca.Function:
        return ca.nlpsol("warm", "ipopt", self._program, _OPTIONS | _WARM)

    def solve(self, start: Path, width: float, *, fenced: bool) -> Path | None:
        """`width` is relative to each kink's unit. `fenced` also keeps out of walls between the grid times."""
        problem, units = self._problem, self._units
        bounds = []
        for free, limit in ((-np.inf, problem.lower), (np.inf, problem.upper)):
            x = np.full(start.x.shape, free)
            x[:, 0], x[list(problem.target.states), -1] = problem.initial_mean, problem.target.mean
            bounds.append(self._pack(x, np.broadcast_to(limit[:, None], start.u.shape)))
        solver = self._warm if start.multipliers else self._cold
        lam_x, lam_g = start.multipliers or (0, 0)
        answer = solver(
            x0=self._pack(start.x, start.u),
            p=width,
            lbx=bounds[0],
            ubx=bounds[1],
            lbg=np.repeat([0, -np.inf, -np.inf], self._counts),
            ubg=np.repeat([0, 0, 0 if fenced else np.inf], self._counts),
            lam_x0=lam_x,
            lam_g0=lam_g,
        )
        if not solver.stats()["success"]:
            return None
        x, u = np.split(answer["x"].full().ravel(), [start.x.size])
        return Path(
            x.reshape(start.x.shape, order="F") * units.x,
            u.reshape(start.u.shape, order="F") * units.u,
            (answer["lam_x"].full().ravel(), answer["lam_g"].full().ravel()),
        )

    def _pack(self, x: Array, u: Array) -> Array:
        return np.concatenate([(x / self._units.x).ravel("F"), (u / self._units.u).ravel("F")])


def _is_sum_of_squares(expression: Expression) -> bool:
    if not isinstance(expression, Operation):
        return False
    if expression.operator == "add":
        return all(map(_is_sum_of_squares, expression.operands))
    return expression.operator == "pow" and expression.operands[1] == Number(2.0)


def _has_corners(expression: Expression) -> bool:
    return isinstance(expression, Operation) and (
        expression.operator in ("min", "max") or any(map(_has_corners, expression.operands))
    )
