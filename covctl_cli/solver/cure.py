"""When the spread outgrows the linearisation: find the cheapest way to hold it in.

A running price on the spread climbs a ladder until corrections settle and the cost stops falling. Where limits bind,
the room kept for feedback is chosen by the same trials. All trials share their noise, so their costs compare well.
"""

from dataclasses import replace

import numpy as np

from covctl_cli.solver.aim import Aim, headroom_of, with_headroom
from covctl_cli.solver.context import Context
from covctl_cli.solver.correction import WILD, correct
from covctl_cli.solver.plan import Plan
from covctl_cli.solver.planning import refined
from covctl_cli.solver.spread import price_for_share
from covctl_cli.solver.trials import Trial, distortion, rank, try_plan

FIRST_SHARE = 2e-3  # of the cost, that the first price charges for the spread
RUNG = 5.0
MOST_RUNGS = 9
VAIN_LEAPS = 3  # that save no diverging path, before giving up
MILD = 0.35  # the most by which the real spread may be stretched, in logarithms, for the linearisation to be trusted
HEAVY = 0.06  # the sampling error of a rough trial
WORTH_TRYING = 2e-3  # of the cost
LEAST_HEADROOM, MOST_HEADROOM = 0.8, 4.0


def _is_mild(context: Context, trial: Trial) -> bool:
    """Whether the real plant is near the linearised one."""
    if not np.isfinite(trial.miss):
        return False
    stretch = np.abs(np.log(np.linalg.eigvalsh(distortion(context, trial)).clip(1e-9))).max()
    return max(stretch, 1.7 * trial.rough_error) < MILD


def has_heavy_tails(context: Context, trial: Trial) -> bool:
    """Whether noise that feeds on itself makes far-off paths common, even at the ladder's best price."""
    return context.model.noise_feeds_itself and context.problem.scheme == "sde" and trial.rough_error > HEAVY


def _is_wild(trial: Trial) -> bool:
    """Past mending by corrections. If feedback hauls strays back at the end, only the cost shows it."""
    predicted = trial.plan.cost
    return not (trial.miss < WILD and trial.cost - predicted < 2 * max(abs(predicted), trial.plan.iterate.cost_scale))


def _limit_pressure(context: Context, plan: Plan) -> float:
    """What one more deviation of headroom would cost."""
    limits = slice(len(context.problem.constraints), None)
    return float(np.vdot(plan.iterate.nu[:, limits], plan.deviation[:, limits]))


def _steered(context: Context, plan: Plan, aim: Aim) -> Plan | None:
    moved = context.steer(aim, plan.iterate)
    return moved if moved and moved.on_aim else None


def firmer(context: Context, plan: Plan, rungs: int = 1) -> Plan | None:
    """The plan with a higher price on its spread, and with more room for feedback if it saturates."""
    charge = FIRST_SHARE * max(plan.iterate.cost_scale, abs(plan.cost))
    least = price_for_share(context.sddp, plan.iterate.scales, plan.Sigma, charge)
    price = max(least, RUNG * plan.aim.spread_price) * RUNG ** (rungs - 1)
    priced = _steered(context, plan, replace(plan.aim, spread_price=price))
    if priced and _limit_pressure(context, priced) > 0 and headroom_of(priced.aim) < MOST_HEADROOM:
        roomier = with_headroom(context.problem, priced.aim, headroom_of(priced.aim) + 0.5)
        priced = _steered(context, priced, roomier) or priced
    return priced and refined(context, priced)


def _first_trial(context: Context, plan: Plan, paths: int) -> Trial:
    trial = try_plan(context, plan, paths)
    if trial.tally.diverged and context.refine_plant(plan.policy):
        trial = try_plan(context, plan, paths)
    return trial


def _at_price(context: Context, best: Trial, factor: float) -> Trial:
    """The better of `best` and a trial at this multiple of its price."""
    plan = _steered(context, best.plan, replace(best.plan.aim, spread_price=factor * best.plan.aim.spread_price))
    return min(best, correct(context, try_plan(context, plan, best.tally.paths)), key=rank) if plan else best


def _climb_ladder(context: Context, rung: Plan, paths: int) -> Trial:
    trial, lost, leapt = _first_trial(context, rung, paths), [], False
    best: Trial | None = None
    for _ in range(MOST_RUNGS):
        context.guard_against(trial.sampler, trial.tally)
        trial = trial if _is_wild(trial) else correct(context, trial)
        if best is None or rank(trial) < rank(best):
            best, context.best = trial, trial.plan
        elif best.meets and not _is_wild(best) and trial.cost > (1 + WORTH_TRYING) * best.cost:
            break
        exact = context.sddp.linear_and_free
        lost.append(trial.tally.diverged)
        saves_no_path = len(lost) > VAIN_LEAPS and lost[-1] >= 0.9 * lost[-1 - VAIN_LEAPS] > 0
        if exact or saves_no_path or (_is_mild(context, trial) and (trial.meets or not trial.plan.on_aim)):
            break
        leapt = _is_wild(trial)
        if (higher := firmer(context, rung, 1 + leapt)) is None:
            break
        rung, trial = higher, try_plan(context, higher, paths)
    assert best is not None
    return _at_price(context, best, 1 / RUNG) if leapt and best.meets else best  # the skipped rung may do as well


def cheapest_cure(context: Context, plan: Plan, paths: int = 0) -> Trial:
    """The cheapest trial that meets the target, or else the nearest."""
    best = _climb_ladder(context, plan, paths)
    while best.meets and _limit_pressure(context, best.plan) > WORTH_TRYING * abs(best.cost):
        if (headroom := headroom_of(best.plan.aim)) <= LEAST_HEADROOM:
            break
        looser = _steered(context, best.plan, with_headroom(context.problem, best.plan.aim, headroom - 0.7))
        trial = correct(context, try_plan(context, looser, paths)) if looser else best
        if not (rank(trial) < rank(best) and _is_mild(context, trial)):
            break
        best = trial
    return best
