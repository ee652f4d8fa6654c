"""Sampling corrects the aim: simulate the real plant, move the aim by the miss, steer again, on the same noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim, quantile
from covctl_cli.solver.context import Context
from covctl_cli.solver.plan import Plan
from covctl_cli.solver.sddp import Goal
from covctl_cli.solver.steering import TOUCH_UP
from covctl_cli.solver.trials import Trial, distortion, matrix_power, rank, try_plan

MOST_ROUNDS = 12
MOST_SETBACKS = 3
WILD = 30.0  # a miss that no correction will mend
OFF_AIM = 0.1  # a shortfall past which a corrected plan is dropped
CAUTION = 0.02  # deviations added to the margins after a failed check; each further one triples the whole rise
SLOWEST, FASTEST = 0.2, np.array([1.5, 1.5, 5.0])


class Demand(NamedTuple):
    """The changes to the aim that would cancel a trial's miss, were the real plant to follow them one for one."""

    mean: Array  # whitened
    stretch: Array  # of the whitening
    margins: Array  # in deviations


def stretch_of(context: Context, aim: Aim) -> Array:
    """The aim's whitening, relative to the target's."""
    states = context.problem.target.states
    return aim.goal.W[:, states] @ np.linalg.inv(context.sddp.target.W[:, states])


def _demand(context: Context, trial: Trial) -> Demand:
    return Demand(-trial.reached.mean, distortion(context, trial) - stretch_of(context, trial.plan.aim), trial.rise)


def _binding(trial: Trial) -> NDArray[np.bool_]:
    return trial.plan.iterate.nu[:, : trial.rise.shape[1]] > 0


def _with_margins_raised(context: Context, plan: Plan, rise: Array) -> Aim:
    """What is common to a constraint's margins goes into its quantile, so that it follows the spread."""
    quantiles, margins = plan.aim.quantiles.copy(), plan.aim.margins.copy()
    for i, constraint in enumerate(context.problem.constraints):
        steps, deviation = constraint.steps, plan.deviation[constraint.steps, i]
        wanted = quantiles[i] + margins[steps, i] / deviation + rise[steps, i]
        quantiles[i] = max(min(wanted.min(), quantile(constraint.risk)), 0.0)
        margins[steps, i] = (wanted - quantiles[i]) * deviation
    return replace(plan.aim, quantiles=quantiles, margins=margins)


def corrected_plan(context: Context, trial: Trial, share: float = 1.0, failed_checks: int = 0) -> Plan | None:
    plan, target = trial.plan, context.sddp.target
    demand, pace = _demand(context, trial), share * plan.aim.pace
    stretch = stretch_of(context, plan.aim) + pace[1] * demand.stretch
    stretch = matrix_power((stretch + stretch.T) / 2, 1.0)
    centre = target.miss(plan.policy.x_ref[-1]) + pace[0] * demand.mean
    rise = np.where(_binding(trial) & (demand.margins > 0), pace[2], min(pace[2], 1.0)) * demand.margins
    if failed_checks:  # margins that only grow cannot chase each other round
        rise = np.maximum(3.0 ** (failed_checks - 1) * (rise + CAUTION * max(pace[2], 1.0)), 0.0)
    aim = replace(
        _with_margins_raised(context, plan, rise), goal=Goal(stretch @ target.W, stretch @ (target.offset + centre))
    )
    context.counts["corrections"] += 1
    corrected = context.steer(aim, plan.iterate, TOUCH_UP)
    # Multipliers that have strained for an aim out of reach would spoil every later round.
    return corrected if corrected and corrected.shortfall < OFF_AIM else None


def at_pace(trial: Trial, pace: Array) -> Trial:
    return replace(trial, plan=replace(trial.plan, aim=replace(trial.plan.aim, pace=pace.clip(SLOWEST, FASTEST))))


def _learn_pace(context: Context, before: Trial, after: Trial) -> Trial:
    """A secant estimate of how far the aim must move for each unit of miss."""
    pace, binding = after.plan.aim.pace.copy(), _binding(before) & _binding(after)
    for part, (old, new) in enumerate(zip(_demand(context, before), _demand(context, after), strict=True)):
        old, new = (old * binding, new * binding) if part == 2 else (old, new)
        if (size := float(np.vdot(old, old))) > max(1e-4, float(np.vdot(new, new))):
            pace[part] /= 1 - np.vdot(new, old) / size
    return at_pace(after, pace)


def correct(context: Context, trial: Trial) -> Trial:
    """The first settled trial, or else the best."""
    best, misses, setbacks = trial, [trial.miss], 0
    for _ in range(MOST_ROUNDS):
        if trial.settled or not trial.miss < WILD or setbacks >= MOST_SETBACKS:
            break
        plan = corrected_plan(context, trial)
        after, recent = plan and try_plan(context, plan, trial.tally.paths), max(misses[-2:])
        if after and (after.meets or after.miss < 3 * recent):
            setbacks += after.miss > 0.8 * recent
            trial = _learn_pace(context, trial, after)
            best = min(best, trial, key=rank)
            misses.append(trial.miss)
        else:
            setbacks += 1
            trial = at_pace(trial, trial.plan.aim.pace / 2)
    return trial if trial.settled else best
