"""What single precision costs a run: its controller is flown in both precisions, through the same disturbances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from covctl_cli.problem import Problem, evaluate
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.expression import Expression, Name, Operation
from covctl_cli.runs.controller import Controller
from covctl_cli.runs.findings import deviations, place_of
from covctl_cli.runs.noiseless import Formulas, NoiselessStep
from covctl_cli.runs.run import Run

_CONTROL_SHARE = 0.01  # of a control's range; a larger change matters
_TOLERANCE_SHARE = 0.25  # of the run's tolerance; so does a larger shift


@dataclass(frozen=True)
class PrecisionLoss:
    """The figures are infinite if single precision overflows, and NaN if no path could be flown."""

    paths: int
    control: str  # the one that changes most
    control_change: float  # its largest change, as a share of its range over all paths and times
    output: str  # the one that is shifted most
    place: str  # the target or a waypoint; with neither, the end
    shift: float  # root mean square, in the deviations that are asked for there, or else in those that are reached
    matters: bool

    def __str__(self) -> str:
        if not self.paths:
            return "This run has no finite path on which to measure what single precision loses."
        if math.isinf(self.control_change):
            return f"In single precision, a number behind the control {self.control} is not finite on some paths."
        return (
            f"On {self.paths} simulated paths, single precision changes the control {self.control} by up to "
            f"{100 * self.control_change:.2g}% of its range, and shifts {self.output} at {self.place} by "
            f"{self.shift:.2g} standard deviations."
        )


def single_precision_loss(run: Run) -> PrecisionLoss:
    problem = run.problem
    with np.errstate(all="ignore"):
        x, u = _fly(run, Controller)
        rounded_x, rounded_u = _fly(run, SingleController)
        sound = np.isfinite(x).all(axis=(1, 2)) & np.isfinite(u).all(axis=(1, 2))
        if not sound.any():
            return PrecisionLoss(0, "", math.nan, "", "", math.nan, True)
        x, u, rounded_x, rounded_u = (values[sound] for values in (x, u, rounded_x, rounded_u))
        changes = _shares(np.abs(rounded_u - u).max(axis=(0, 1)), np.ptp(u, axis=(0, 1)), u)
        shift, output, place = max(_shifts(problem, x, rounded_x))
    change = float(changes.max())
    matters = change > _CONTROL_SHARE or shift > _TOLERANCE_SHARE * problem.settings.tolerance
    return PrecisionLoss(len(x), problem.controls[changes.argmax()], change, output, place, shift, matters)


def _fly(run: Run, kind: type[Controller]) -> tuple[Array, Array]:
    """States and controls (paths, times, ...). Each step adds what noise added to one of the run's saved paths."""
    problem, policy, samples = run.problem, run.policy, run.solution.samples
    plant, random = NoiselessStep(problem, policy.t), np.random.default_rng(problem.settings.seed)
    measures, stds = (Formulas(problem, [getattr(s, part) for s in problem.sensors]) for part in ("measures", "std"))
    substeps = policy.filter.substeps if policy.filter else [run.solution.counts.get("substeps", 1)] * problem.steps
    x, u = [samples.paths[:, 0]], []
    errors = None if problem.error_covariance is None else samples.errors
    controller = kind(problem, policy, None if errors is None else x[0] - errors[:, 0])
    for k, t in enumerate(policy.t[:-1]):
        readings = x[k]
        if problem.sensors:
            readings = measures(x[k], None, t)
            readings += stds(x[k], None, t) * random.standard_normal(readings.shape)
        control = controller.step(readings).astype(float)
        # No reading is missing here, so a count means an overflow, which the controller's finite control would hide.
        control[np.asarray(controller.missed + controller.restarts) > 0] = np.nan
        u.append(control)
        noise = samples.paths[:, k + 1] - plant(k, samples.paths[:, k], samples.controls[:, k], substeps[k])
        x.append(plant(k, x[k], u[k], substeps[k]) + noise)
    return np.stack(x, axis=1), np.stack(u, axis=1)


def _shifts(problem: Problem, x: Array, rounded: Array) -> list[tuple[float, str, str]]:
    aims = [(aim.states, aim.step, aim.covariance, place_of(problem, aim)) for aim in problem.targets]
    shifts = []
    for indices, step, covariance, place in aims or [(tuple(range(x.shape[2])), problem.steps, None, "the end")]:
        names = [problem.outputs[i] for i in indices]
        outputs = Formulas(problem, [Name(name) for name in names])
        exact, shifted = (outputs(states[:, step], None, problem.times[step]) for states in (x, rounded))
        scale = exact.std(axis=0) if covariance is None else deviations(covariance)
        shares = _shares(np.sqrt(np.mean((shifted - exact) ** 2, axis=0)), scale, exact)
        shifts += [(float(share), name, place) for share, name in zip(shares, names, strict=True)]
    return shifts


def _shares(change: Array, scale: Array, values: Array) -> Array:
    """What does not vary is measured against its own size, and what is always zero against 1."""
    size = np.abs(values).reshape(-1, len(scale)).max(axis=0)
    shares = change / np.where(scale > 1e-12 * size, scale, np.where(size > 0, size, 1))
    return np.where(np.isnan(shares), np.inf, shares)


class _SingleFormulas(Formulas):
    """Rounds after every operation. As in an export, the constant parts are worked out first."""

    _number = np.float32

    def _evaluate(self, expression: Expression, values: dict[str, Any]) -> Any:
        if not isinstance(expression, Operation):
            return values[expression.name] if isinstance(expression, Name) else expression.value
        operands = [self._evaluate(operand, values) for operand in expression.operands]
        if expression.operator in ("add", "mul"):
            return reduce(lambda *pair: _applied(expression, pair), operands)
        return _applied(expression, operands)


def _applied(node: Operation, operands: Sequence[Any]) -> Any:
    varies = any(np.result_type(operand) == np.float32 for operand in operands)
    named: dict[str, Any] = {str(i): np.float32(operand) if varies else operand for i, operand in enumerate(operands)}
    value = evaluate(replace(node, operands=tuple(map(Name, named))), named)
    return np.float32(value) if varies else value


class SingleController(Controller):
    """Does in NumPy what a C export in single precision does."""

    _number, _formulas = np.float32, _SingleFormulas
