"""When the spread outgrows the linearisation: find the cheapest way to hold it in.

A running price on the spread climbs a ladder until corrections settle and the cost stops falling. Where limits bind,
the room kept for feedback is chosen by the same trials. All trials share their noise, so their costs compare well.
"""

from dataclasses import replace

import numpy as np

from covctl_cli.solver.context import Context
from covctl_cli.solver.correction import correct
from covctl_cli.solver.plan import Plan
from covctl_cli.solver.planning import refined, steer
from covctl_cli.solver.spread import price_for_share
from covctl_cli.solver.trials import ROUGH_PATHS, Trial, distortion, rank, try_plan

FIRST_SHARE = 2e-3  # of the cost, that the first price charges for the spread
RUNG = 5.0
MOST_RUNGS = 9
MILD = 0.35  # the most by which the real spread may be stretched, in logarithms, for the linearisation to be trusted
WORTH_TRYING = 2e-3  # of the cost


def _strain(context: Context, trial: Trial) -> float:
    """How far the real plant is from the linearised one."""
    if not np.isfinite(trial.miss):
        return np.inf
    stretch = np.log(np.linalg.eigvalsh(distortion(context, trial)).clip(1e-9))
    return max(
        float(np.abs(stretch).max()), 5 * trial.reached.sampling_error * (trial.tally.paths / ROUGH_PATHS) ** 0.5 / 3
    )


def _limit_pressure(context: Context, plan: Plan) -> float:
    """What one more deviation of headroom would cost."""
    limits = slice(len(context.problem.constraints), None)
    return float(np.vdot(plan.iterate.nu[:, limits], plan.deviation[:, limits]))


def _with_headroom(context: Context, plan: Plan, change: float) -> Plan | None:
    quantiles = plan.aim.quantiles.copy()
    quantiles[len(context.problem.constraints) :] += change
    moved = steer(context, replace(plan.aim, quantiles=quantiles), plan.iterate)
    return moved if moved and moved.on_aim else None


def firmer(context: Context, plan: Plan, rungs: int = 1) -> Plan | None:
    """The plan with a higher price on its spread, and with more room for feedback if it saturates."""
    iterate = plan.iterate
    least = price_for_share(context.sddp, iterate.scales, plan.Sigma, FIRST_SHARE * iterate.cost_scale)
    price = max(least, RUNG * plan.aim.spread_price) * RUNG ** (rungs - 1)
    priced = steer(context, replace(plan.aim, spread_price=price), iterate)
    if priced and _limit_pressure(context, priced) > 0 and priced.aim.quantiles[-1] < 4:
        priced = _with_headroom(context, priced, 0.5) or priced
    return priced and refined(context, priced)


def cheapest_cure(context: Context, plan: Plan, paths: int = 0) -> Trial:
    """The cheapest settled trial, or else the nearest."""
    best: Trial | None = None
    rung: Plan | None = plan
    lost = np.inf
    for _ in range(MOST_RUNGS):
        if rung is None or (best and not rung.on_aim):
            break
        trial = try_plan(context, rung, paths)
        if not np.isfinite(trial.miss) and best is None and context.refine_plant(rung.policy):
            trial = try_plan(context, rung, paths)
        context.guard_against(trial.sampler, trial.tally)
        trial = correct(context, trial)
        strain = _strain(context, trial)
        if best is None or rank(trial) < rank(best):
            best = trial
            context.best = best.plan
        elif best.meets and trial.cost > (1 + WORTH_TRYING) * best.cost:
            break
        if (
            (strain < MILD and (trial.meets or not trial.plan.on_aim))
            or context.sddp.linear
            and not context.sddp.constrained
        ):
            break
        if trial.tally.diverged and trial.tally.diverged >= 0.9 * lost:
            break  # a firmer hold saves no path
        lost = trial.tally.diverged or np.inf
        rung = firmer(context, rung, 1 if np.isfinite(trial.miss) else 2)
    assert best is not None

    while (
        best.meets
        and _limit_pressure(context, best.plan) > WORTH_TRYING * abs(best.cost)
        and best.plan.aim.quantiles[-1] > 0.8
    ):
        looser = _with_headroom(context, best.plan, -0.7)
        trial = correct(context, try_plan(context, looser, paths)) if looser else best
        if not (rank(trial) < rank(best) and _strain(context, trial) < MILD):
            break
        best = trial
    return best
