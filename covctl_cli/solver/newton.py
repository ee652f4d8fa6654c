"""The default method: plan in the linearised model, correct by sampling, and check."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.check import USUAL_PATHS, VAGUE
from covctl_cli.solver.context import Context, Verdict
from covctl_cli.solver.correction import at_pace, correct, corrected_plan
from covctl_cli.solver.cure import cheapest_cure, firmer, has_heavy_tails
from covctl_cli.solver.path import Route
from covctl_cli.solver.plan import Plan
from covctl_cli.solver.planning import plan_route
from covctl_cli.solver.starts import on_substeps
from covctl_cli.solver.steering import GLANCE, THOROUGH
from covctl_cli.solver.trials import Trial, assess, rank, sharpened, try_plan

MOST_CHECKS = 4
WORTH_KAPPA = 8e-3  # of the cost


def _plans(context: Context, routes: list[Route]) -> list[Plan]:
    """Plans for the routes that could be the cheapest once the spread is paid for, best first."""
    plans: list[Plan] = []
    for route in routes:
        if any(plan.on_aim and plan.cost < route.worth for plan in plans):
            break
        if plan := plan_route(context, route):
            plans.append(plan)
    return sorted(plans, key=lambda plan: (0.0, plan.cost) if plan.on_aim else (plan.shortfall, plan.cost))


def _curvature_costs(context: Context, about: Plan, plans: list[Plan]) -> list[Array]:
    """For each plan and step, what the dynamics' and constraints' curvature along `about` costs over the spread."""
    sddp, nz = context.sddp, context.sddp.n + context.sddp.m
    sddp.take(on_substeps(sddp, about.iterate.path, about.policy.K), about.iterate.nu)
    sddp.expand()
    curvature = sddp.E.curvature[:-1, :nz, :nz].reshape(sddp.steps, -1, nz, nz).sum(axis=1)
    return [0.5 * (curvature * plan.Sigma[:-1, :nz, :nz]).sum(axis=(1, 2)) for plan in plans]


def _second_order_rival(context: Context, plan: Plan, needed: bool) -> Plan | None:
    """The plan under κ = 1, if the choice is ours and it is `needed` or looks cheaper."""
    sddp, worth = context.sddp, WORTH_KAPPA * abs(plan.cost)
    if context.problem.settings.kappa is not None or (sddp.linear and not len(sddp.model.constraints.second)):
        return None
    if not needed and np.abs(_curvature_costs(context, plan, [plan])).sum() < 0.3 * worth:
        return None
    rival = context.steer(replace(plan.aim, kappa=1), plan.iterate, THOROUGH if needed else GLANCE)
    if rival is None or not rival.on_aim:
        return None
    before, after = _curvature_costs(context, rival, [plan, rival])
    return rival if needed or plan.cost + before.sum() - rival.cost - after.sum() > worth else None


def _candidates(context: Context, plans: list[Plan]) -> list[Trial]:
    """Corrected plans, best first. Dearer routes are tried only while none meets the target."""
    trials: list[Trial] = []
    for plan in plans:
        trials.append(cheapest_cure(context, plan))
        if rival := _second_order_rival(context, plan, needed=not trials[-1].meets and not trials[-1].tally.diverged):
            trials.append(cheapest_cure(context, rival))
        if any(trial.meets for trial in trials):
            break
    return sorted(trials, key=rank)


def _next_plan(context: Context, trial: Trial, failed: int, heavy_tails: bool) -> Plan | None:
    """What to check, given the most exact trial in hand, which is the last of the `failed` checks if there are any."""
    tolerance, reached = context.problem.settings.tolerance, trial.reached
    context.guard_against(trial.sampler, trial.tally)
    if trial.settled and not failed:
        return trial.plan
    if heavy_tails and not trial.tally.diverged and reached.error - reached.sampling_error < 1:
        # No firmer hold will cure them. Follow as much of the miss as stands out from one standard error.
        share = 1 - (reached.sampling_error / (3 * reached.error)) ** 2 if reached.error else 0.0
        trial = at_pace(trial, np.ones(3))  # a pace that was learnt on few paths follows their outliers
        return corrected_plan(context, trial, share, failed_checks=failed) if share > 0 else trial.plan
    if not trial.tally.diverged and reached.error < 10 * tolerance and reached.sampling_error < VAGUE * tolerance:
        return corrected_plan(context, trial, 0.5 if trial.meets else 1.0, failed_checks=failed)
    # More samples met rare paths that the linearisation does not describe.
    held = firmer(context, trial.plan)
    return held and cheapest_cure(context, held, min(trial.tally.paths, USUAL_PATHS)).plan


def _checks(context: Context, trial: Trial) -> Iterator[Verdict]:
    """A check that fails is spent, so its paths may as well serve the next correction."""
    heavy_tails = has_heavy_tails(context, trial)
    if context.refine_plant(trial.plan.policy) or trial.sampler.loop.scheme.substeps < context.plant.substeps:
        trial = correct(context, try_plan(context, trial.plan, trial.tally.paths))
    trial = sharpened(context, trial)
    plan: Plan | None = _next_plan(context, trial, 0, heavy_tails) or trial.plan
    for failed in range(1, MOST_CHECKS + 1):
        if plan is None:
            return
        yield (verdict := context.check(plan))
        if failed == MOST_CHECKS or not plan.on_aim:
            return
        plan = _next_plan(context, assess(context, plan, verdict.sampler, verdict.tally), failed, heavy_tails)


def _correct_and_check(context: Context, plans: list[Plan]) -> Verdict:
    trials, verdicts = _candidates(context, plans), []
    for trial in trials[:2]:
        if trial.meets or trial.miss < 3 * context.problem.settings.tolerance:
            for verdict in _checks(context, trial):
                if verdict.check.holds:
                    return verdict
                verdicts.append(verdict)
    nearest = min(verdicts, key=lambda each: (each.check.diverged, each.reached.error), default=None)
    return nearest or context.check(trials[0].plan)


def solve_by_newton(context: Context, routes: list[Route]) -> Verdict | None:
    """None if no route has a finite linearisation."""
    problem, plans = context.problem, _plans(context, routes)
    if not plans:
        return None
    plan = context.best = plans[0]
    corrects = problem.settings.moments == "sampled" and plan.shortfall < 10 * problem.settings.tolerance
    exact = context.sddp.linear_and_free and problem.scheme != "sde"
    if exact or not corrects:
        if plan.on_aim:
            context.refine_plant(plan.policy)
        verdict = context.check(plan)
        context.guard_against(verdict.sampler, verdict.tally)
        if verdict.check.holds or not (corrects and plan.on_aim):
            return verdict
    return _correct_and_check(context, [plan, *(other for other in plans[1:] if other.on_aim)])
