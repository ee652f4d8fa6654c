"""From a problem to a plan that meets the target in the linearised model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim, first_aim, with_headroom
from covctl_cli.solver.context import Context
from covctl_cli.solver.path import Route
from covctl_cli.solver.plan import Iterate, Plan, begin
from covctl_cli.solver.sampling import square_root
from covctl_cli.solver.scales import Scales, scales_along
from covctl_cli.solver.sddp import Goal, Path, Sddp
from covctl_cli.solver.solution import Policy, Progress
from covctl_cli.solver.spread import price_for_share
from covctl_cli.solver.starts import resampled, warm_path
from covctl_cli.solver.steering import BRIEF, THOROUGH, Effort, Steering
from covctl_cli.solver.substeps import accurate_substeps

MOST_REFINEMENTS = 5
ALL = slice(None)


def on_substeps(sddp: Sddp, path: Path, K: Array | None = None) -> Path:
    """A path that may have been found on other substeps, on these."""
    if len(path.z) == len(sddp.E.z):
        return path
    x, u = sddp.on_grid(path.z)
    moved = warm_path(sddp, x, u, np.zeros((sddp.steps, sddp.m, sddp.n)) if K is None else K, near_enough=1.0)
    return replace(moved or sddp.follow(x, u), costate=resampled(path.costate, len(sddp.E.z)))


def steer(context: Context, aim: Aim, start: Iterate, effort: Effort = THOROUGH) -> Plan | None:
    start = replace(start, path=on_substeps(context.sddp, start.path))
    return Steering(context.sddp, aim, start, context.history.append, effort).run()


def last_noise(sddp: Sddp, path: Path, motions: slice = ALL) -> Array:
    """The whitened terminal covariance from the noise of the last control step, which no feedback can answer."""
    sddp.expand(on_substeps(sddp, path))
    n, response = sddp.n, sddp.target.W
    covariance = np.zeros((len(response), len(response)))
    for j in range(1, sddp.substeps + 1):
        loading = response @ sddp.E.G[-j, motions, :n].T
        covariance += loading @ loading.T
        response = response @ sddp.E.T[-j, :n, :n]
    return np.nan_to_num(covariance)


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


def _above_the_floor(context: Context, plan: Plan, start: Iterate) -> Plan | None:
    """For a target below the last step's noise: a plan for one a little above it, whose gains are of some use."""
    levels, axes = np.linalg.eigh(last_noise(context.sddp, start.path))
    if levels[-1] <= 1:
        return None
    relax, goal = (axes * np.maximum(1.3 * levels, 1.0) ** -0.5) @ axes.T, plan.aim.goal
    relaxed = steer(context, replace(plan.aim, goal=Goal(relax @ goal.W, relax @ goal.offset)), start)
    if relaxed is None or not relaxed.on_aim:
        return None
    return replace(relaxed, shortfall=plan.shortfall, out_of_reach=plan.out_of_reach)


def _steer_route(context: Context, route: Route) -> Plan | None:
    sddp = context.sddp
    route = replace(route, path=on_substeps(sddp, route.path, route.K))
    start = begin(route, route.scales if sddp.linear and not sddp.constrained else scales_along(sddp, route.path))
    plan = steer(context, first_aim(sddp), start, THOROUGH if route.arrives else BRIEF)
    if plan is None or plan.on_aim:
        return plan
    if not route.arrives:
        return replace(plan, mean_out_of_reach=route.stalled)
    for aim in _remedies(sddp, plan, start):
        other = steer(context, aim, start)
        if other and other.on_aim:
            return other
        if other and other.shortfall < 0.9 * plan.shortfall:
            plan = other
    return _above_the_floor(context, plan, start) or plan


def refined(context: Context, plan: Plan) -> Plan:
    """The same plan on as many substeps as it needs."""
    for _ in range(MOST_REFINEMENTS if plan.shortfall < 1 else 0):
        substeps = accurate_substeps(context.sddp, plan.policy)
        if substeps == context.sddp.substeps:
            break
        context.use_substeps(substeps)
        start = replace(plan.iterate, path=on_substeps(context.sddp, plan.iterate.path, plan.policy.K))
        plan = replace(steer(context, plan.aim, start) or plan, mean_out_of_reach=plan.mean_out_of_reach)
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
