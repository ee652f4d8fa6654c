"""The default method: plan in the linearised model, correct by sampling, and check."""

from covctl_cli.solver.check import most_paths
from covctl_cli.solver.context import Context, Verdict
from covctl_cli.solver.correction import correct, try_plan
from covctl_cli.solver.cure import cheapest_cure, firmer
from covctl_cli.solver.path import Route
from covctl_cli.solver.planning import plan_route
from covctl_cli.solver.steering import Plan

MOST_CHECKS = 3
MOST_ROUTES = 3


def _distinct(routes: list[Route]) -> list[Route]:
    kept = routes[:1]
    for route in routes[1:]:
        if route.arrives and all(abs(route.worth - other.worth) > 5e-3 * abs(other.worth) for other in kept):
            kept.append(route)
    return kept[:MOST_ROUTES]


def _plans(context: Context, routes: list[Route]) -> list[Plan]:
    """Plans for the routes that could be the cheapest once the spread is paid for, best first."""
    plans: list[Plan] = []
    for route in _distinct(routes):
        if any(plan.on_aim and plan.cost < route.worth for plan in plans):
            break
        if plan := plan_route(context, route):
            plans.append(plan)
    return sorted(plans, key=lambda plan: (0.0, plan.cost) if plan.on_aim else (plan.shortfall, plan.cost))


def _correct_and_check(context: Context, plan: Plan) -> Verdict:
    trial = cheapest_cure(context, plan)
    context.refine_plant(trial.plan.policy)
    paths = trial.paths
    for attempt in range(MOST_CHECKS):
        if trial.settled or attempt:
            rough, trial = trial, correct(context, try_plan(context, trial.plan, paths, precise=True), precise=True)
            if not trial.settled and rough.settled and (held := firmer(context, plan)):
                # More samples met rare paths that the linearisation does not describe.
                plan, trial = held, cheapest_cure(context, held, trial.paths)
        verdict = context.check(trial.plan)
        if verdict.check.holds or not trial.settled:
            break
        paths = min(max(4 * trial.paths, verdict.check.samples), most_paths(context.plant))
        wild = verdict.check.diverged or verdict.reached.sampling_error > 2 * context.problem.settings.tolerance
        if wild and attempt + 1 < MOST_CHECKS and (held := firmer(context, trial.plan)):
            trial = cheapest_cure(context, held, paths)
    return verdict


def solve_by_newton(context: Context, routes: list[Route]) -> Verdict | None:
    """None if no route has a finite linearisation."""
    problem, plans = context.problem, _plans(context, routes)
    if not plans:
        return None
    plan = context.best = plans[0]
    exact = context.sddp.linear and not context.sddp.constrained and problem.scheme != "sde"
    if problem.settings.moments == "analytic" or exact or plan.shortfall > 10 * problem.settings.tolerance:
        context.refine_plant(plan.policy)
        return context.check(plan)
    return _correct_and_check(context, plan)
