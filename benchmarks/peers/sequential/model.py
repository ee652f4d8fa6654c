"""A problem's step, costs, constraints and sensors in NumPy, with their slopes by central differences.

Each takes points z = (x, u, s), as (..., steps, n + m + 1). The slack s stands wherever the norm of the controls does,
which makes a fuel cost linear, and is held above that norm by a cone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.problem.formulas.evaluation import evaluate, names_in
from covctl_cli.problem.formulas.expression import Expression, Name, Number, Operation

_SLACK = Name("|u|")
_ALL = slice(None)
# How often a control may ask for more than its limit. At 0.05, saturation spoils the least-fuel rendezvous.
_LIMIT_RISK = 0.01
_NUDGE, _WIDE_NUDGE = 1e-5, 1e-3  # of a variable's size, for a slope and for a curvature


@dataclass(frozen=True)
class Chance:
    """excess + quantile × its deviation ≤ 0"""

    excess: Expression
    quantile: float
    steps: range


class Model:
    def __init__(self, problem: Problem, substeps: int) -> None:
        self.problem, self.n, self.m = problem, len(problem.states), len(problem.controls)
        self.substeps = substeps if problem.scheme == "sde" else 1
        self._definitions = {name: self._relax(each) for name, each in problem.definitions.items()}
        self._rates = [self._relax(each) for each in (*problem.drift, problem.running_cost)]
        self._diffusion = [self._relax(entry) for row in problem.diffusion for entry in row]
        self._motions = len(problem.diffusion[0])
        self.chances = self._chances()
        formulas = [*self._rates, *self._diffusion, *(chance.excess for chance in self.chances)]
        self.has_slack = any(_SLACK.name in names_in(each, self._definitions) for each in formulas)

    def step(self, z: Array, kicks: Array | None = None, steps: slice = _ALL) -> Array:
        """The next state, and then the step's cost. `kicks` are (..., substeps, motions) standard normals."""
        problem, n = self.problem, self.n
        h = 1.0 if problem.scheme == "discrete" else problem.dt / self.substeps
        rule = ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)) if problem.scheme == "sde" else ()
        x, held, cost = z[..., :n], z[..., n:], 0.0

        def at(formulas: Sequence[Expression], state: Array, t: Array) -> Array:
            return self.values(formulas, np.concatenate([state, held], axis=-1), t)

        for substep in range(self.substeps):
            t = problem.times[:-1][steps] + substep * h
            slope, forcing = at(self._rates, x, t), np.zeros((*x.shape[:-1], n + 1))
            if kicks is not None:
                reach = h / 2 if rule else 0.0
                F = at(self._diffusion, x + reach * slope[..., :n], t + reach).reshape(*x.shape, self._motions)
                forcing[..., :n] = (F * kicks[..., substep, None, :]).sum(axis=-1) / np.sqrt(h)
            change = forcing + (slope / 6 if rule else slope)
            for node, weight in rule:
                slope = at(self._rates, x + node * h * (slope + forcing)[..., :n], t + node * h)
                change += weight * slope
            x, cost = x * (problem.scheme != "discrete") + h * change[..., :n], cost + h * change[..., n:]
        return np.concatenate([x, cost], axis=-1)

    def costs(self, z: Array) -> Array:
        """(..., N + 1, 1) of each step, and at the end."""
        last = self.values([self.problem.terminal_cost], z[..., -1:, :], self.problem.times[-1:])
        return np.concatenate([self.step(z[..., :-1, :])[..., -1:], last], axis=-2)

    def noise(self, z: Array) -> Array:
        """(..., N, n, columns) G, in x⁺ = g(z) + G ξ."""
        count = self.substeps * self._motions
        if not count:
            return np.zeros((*z.shape[:-1], self.n, 0))

        def kicked(kicks: Array) -> Array:
            points = np.broadcast_to(z, (*kicks.shape[:-1], z.shape[-1]))
            return self.step(points, kicks.reshape(*kicks.shape[:-1], self.substeps, -1))[..., :-1]

        return slopes(kicked, np.zeros((*z.shape[:-1], count)), np.full(count, _WIDE_NUDGE / _NUDGE))

    def excesses(self, z: Array) -> Array:
        return self.values([chance.excess for chance in self.chances], z, self.problem.times)

    def readings(self, z: Array) -> Array:
        return self.values([sensor.measures for sensor in self.problem.sensors], z, self.problem.times)

    def values(self, formulas: Sequence[Expression], z: Array, t: Array) -> Array:
        problem = self.problem
        variables = zip((*problem.states, *problem.controls, _SLACK.name), np.moveaxis(z, -1, 0), strict=True)
        known = {**problem.parameters, "t": t, **dict(variables)}
        for name, definition in self._definitions.items():
            known[name] = evaluate(definition, known)
        values = np.empty((*z.shape[:-1], len(formulas)))
        for i, formula in enumerate(formulas):
            values[..., i] = evaluate(formula, known)
        return values

    def _relax(self, formula: Expression) -> Expression:
        if not isinstance(formula, Operation):
            return formula
        controls = tuple(map(Name, self.problem.controls))
        squares = Operation("add", tuple(Operation("pow", (control, Number(2.0))) for control in controls))
        if formula in (Operation("norm", controls), Operation("sqrt", (squares,))):
            return _SLACK
        return replace(formula, operands=tuple(map(self._relax, formula.operands)))

    def _chances(self) -> list[Chance]:
        problem, quantile = self.problem, NormalDist().inv_cdf
        controls = [Name(control) for control in problem.controls]
        ceilings: list[tuple[Expression, float]] = [
            *zip(controls, problem.upper, strict=True),
            *((Operation("neg", (control,)), -least) for control, least in zip(controls, problem.lower, strict=True)),
            *(
                (Operation("norm", tuple(controls[j] for j in each.controls)), each.most)
                for each in problem.norm_limits
            ),
        ]
        rows = [(constraint.excess, constraint.risk, constraint.steps) for constraint in problem.constraints] + [
            (Operation("add", (formula, Number(-most))), _LIMIT_RISK, range(problem.steps))
            for formula, most in ceilings
            if np.isfinite(most)
        ]
        return [Chance(self._relax(excess), -quantile(risk), steps) for excess, risk, steps in rows]


def slopes(function: Callable[[Array], Array], z: Array, size: Array) -> Array:
    """(..., outputs, variables), from one call on all the nudged points."""
    nudges = np.diag(_NUDGE * size).reshape(len(size), *[1] * (z.ndim - 1), len(size))
    above, below = function(np.stack([z + nudges, z - nudges]))
    return np.moveaxis(above - below, 0, -1) / (2 * _NUDGE * size)


def curvatures(function: Callable[[Array], Array], z: Array, size: Array) -> Array:
    """(steps, variables, variables), of a function with one output."""
    wide = size * _WIDE_NUDGE / _NUDGE
    return slopes(lambda points: slopes(function, points, wide)[..., 0, :], z, wide)
