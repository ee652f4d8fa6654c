"""From a problem to a plan that meets the target in the linearised model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.solver.aim import Aim, first_aim, with_headroom
from covctl_cli.solver.compromise import compromise
from covctl_cli.solver.context import Context
from covctl_cli.solver.path import Route
from covctl_cli.solver.plan import Iterate, Plan, begin
from covctl_cli.solver.sampling import square_root
from covctl_cli.solver.scales import Scales, scales_along
from covctl_cli.solver.sddp import Path, Sddp
from covctl_cli.solver.solution import Policy, Progress
from covctl_cli.solver.spread import price_for_share
from covctl_cli.solver.starts import on_substeps
from covctl_cli.solver.steering import BRIEF, THOROUGH
from covctl_cli.solver.substeps import accurate_substeps

MOST_REFINEMENTS = 5


def _remedies(sddp: Sddp, plan: Plan, start: Iterate) -> Iterator[Aim]:
    """An aim for each way in which steering can fall short of a target that is within reach."""
    problem, aim = sddp.problem, plan.aim
    if plan.iterate.nu[:, len(problem.constraints) :].any():  # the room kept for feedback may be more than there is
        yield from (with_headroom(problem, aim, headroom) for headroom in (1.0, 0.3))
    singular = np.linalg.matrix_rank(square_root(problem.initial_covariance) / start.scales.z[: sddp.n, None]) < sddp.n
    if singular and problem.target.match == "equal":  # widening must wait until the noise has filled the spread
        later = {min(k, sddp.steps - 1) for k in (1, 2, sddp.n + 1)} - {aim.first_gain}
        yield from (replace(aim, first_gain=first_gain) for first_gain in sorted(later))
    if not plan.out_of_reach:  # a vast spread on the way leaves the dual too ill-conditioned to solve
        for share in (1e-4, 1e-2):
            charge = share * start.cost_scale
            yield replace(aim, spread_price=price_for_share(sddp, plan.iterate.scales, plan.Sigma, charge))


def _steer_route(context: Context, route: Route) -> Plan | None:
    sddp = context.sddp
    route = replace(route, path=on_substeps(sddp, route.path, route.K))
    unchanged = route.steps == 1 or sddp.linear_and_free
    start = begin(route, route.scales if unchanged else scales_along(sddp, route.path))
    plan = context.steer(first_aim(sddp), start, THOROUGH if route.arrives else BRIEF)
    if plan is None or plan.on_aim:
        return plan
    if not route.arrives:
        return replace(plan, mean_out_of_reach=route.stalled)
    for aim in _remedies(sddp, plan, start):
        other = context.steer(aim, start)
        if other and other.on_aim:
            return other
        if other and other.shortfall < 0.9 * plan.shortfall:
            plan = other
    return compromise(context, plan, start)


def refined(context: Context, plan: Plan) -> Plan:
    """The same plan on as many substeps as it needs."""
    for _ in range(MOST_REFINEMENTS if plan.shortfall < 1 else 0):
        before, substeps = context.sddp.substeps, accurate_substeps(context.sddp, plan.policy)
        if substeps == before:
            break
        context.use_substeps(substeps)
        start = replace(plan.iterate, path=on_substeps(context.sddp, plan.iterate.path, plan.policy.K))
        plan = replace(context.steer(plan.aim, start) or plan, mean_out_of_reach=plan.mean_out_of_reach)
        if substeps <= 2 * before:  # the comparison itself reached that far
            break
    return plan


def plan_route(context: Context, route: Route) -> Plan | None:
    context.progress(Progress("optimize", "steering the mean and covariance"))
    plan = _steer_route(context, route)
    context.best = context.best or plan
    return plan and refined(context, plan)


def open_loop_plan(context: Context, path: Path) -> Plan:
    """The last resort, when not even a gain can be found: a path's controls with no feedback."""
    sddp, problem = context.sddp, context.problem
    x, u = sddp.on_grid(np.nan_to_num(path.z, posinf=0.0, neginf=0.0))
    policy = Policy(problem.times, x, u, np.zeros((sddp.steps, sddp.m, sddp.n)), problem.lower, problem.upper)
    r, nothing = len(sddp.target.W), np.zeros_like(path.c)
    scales = Scales(np.ones(sddp.n + sddp.m), 1.0, np.ones(nothing.shape[1]))
    iterate = Iterate(path, scales, np.zeros(r), 0.0, np.zeros((r, r)), nothing, nothing, 1.0)
    unknown = np.full_like(sddp.moments.Sigma[:: sddp.substeps], np.nan)
    return Plan(first_aim(sddp), iterate, policy, np.nan, unknown, path.c, np.inf)
