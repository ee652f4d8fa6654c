"""The default method: plan in the linearised model, correct by sampling, and check."""

from covctl_cli.solver.check import USUAL_PATHS, VAGUEST
from covctl_cli.solver.context import Context, Verdict
from covctl_cli.solver.correction import correct, corrected_plan
from covctl_cli.solver.cure import cheapest_cure, firmer
from covctl_cli.solver.path import Route
from covctl_cli.solver.plan import Plan
from covctl_cli.solver.planning import plan_route
from covctl_cli.solver.trials import Trial, assess, sharpened, try_plan

MOST_CHECKS = 4


def _plans(context: Context, routes: list[Route]) -> list[Plan]:
    """Plans for the routes that could be the cheapest once the spread is paid for, best first."""
    plans: list[Plan] = []
    for route in routes:
        if any(plan.on_aim and plan.cost < route.worth for plan in plans):
            break
        if plan := plan_route(context, route):
            plans.append(plan)
    return sorted(plans, key=lambda plan: (0.0, plan.cost) if plan.on_aim else (plan.shortfall, plan.cost))


def _next_plan(context: Context, trial: Trial, failed: int) -> Plan | None:
    """What to check, given the most exact trial in hand; `failed` counts the checks so far, and the last of them is that trial."""
    tolerance = context.problem.settings.tolerance
    context.guard_against(trial.sampler, trial.tally)
    if trial.settled and not failed:
        return trial.plan
    if (
        not trial.tally.diverged
        and trial.reached.error < 10 * tolerance
        and trial.reached.sampling_error < VAGUEST * tolerance
    ):
        return corrected_plan(context, trial, 0.5 if trial.meets else 1.0, failed_checks=failed)
    # More samples met rare paths that the linearisation does not describe.
    held = firmer(context, trial.plan)
    return held and cheapest_cure(context, held, min(trial.tally.paths, USUAL_PATHS)).plan


def _correct_and_check(context: Context, plan: Plan) -> Verdict:
    trial = cheapest_cure(context, plan)
    if not trial.meets and not trial.miss < 3 * context.problem.settings.tolerance:
        return context.check(trial.plan)
    if context.refine_plant(trial.plan.policy):
        trial = correct(context, try_plan(context, trial.plan, trial.tally.paths))
    trial = sharpened(context, trial)
    verdicts = [context.check(_next_plan(context, trial, failed=0) or trial.plan)]
    while not (last := verdicts[-1]).check.holds and len(verdicts) < MOST_CHECKS and last.plan.on_aim:
        # A check that fails is spent, so its paths may as well serve the next correction.
        following = _next_plan(context, assess(context, last.plan, last.sampler, last.tally), failed=len(verdicts))
        if following is None:
            break
        verdicts.append(context.check(following))
    return min(verdicts, key=lambda each: (not each.check.holds, each.check.diverged, each.reached.error))


def solve_by_newton(context: Context, routes: list[Route]) -> Verdict | None:
    """None if no route has a finite linearisation."""
    problem, plans = context.problem, _plans(context, routes)
    if not plans:
        return None
    plan = context.best = plans[0]
    exact = context.sddp.linear and not context.sddp.constrained and problem.scheme != "sde"
    if problem.settings.moments == "analytic" or exact or plan.shortfall > 10 * problem.settings.tolerance:
        if plan.on_aim:
            context.refine_plant(plan.policy)
        verdict = context.check(plan)
        context.guard_against(verdict.sampler, verdict.tally)
        if verdict.check.holds or not (exact and plan.on_aim and problem.settings.moments == "sampled"):
            return verdict
    return _correct_and_check(context, plan)
