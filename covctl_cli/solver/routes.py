"""Local optima of the noiseless problem, from several starts. The search runs on a coarse grid where one will do."""

import math
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.context import Context
from covctl_cli.solver.path import Route, search_path
from covctl_cli.solver.regulator import pushed_aside
from covctl_cli.solver.scales import scales_along
from covctl_cli.solver.sddp import Path, Sddp, is_finite
from covctl_cli.solver.solution import Policy, Progress
from covctl_cli.solver.starts import distance, first_controls, first_path, regulated_paths, resampled, warm_path
from covctl_cli.solver.substeps import most_substeps

EASY_STEPS = 8  # a route found in so few steps is nearly linear, and has no rivals
RIVALS = 3  # further starts at a time
MOST_BATCHES = 3
MOST_ROUTES = 3
COARSE_STEPS = 40
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Outset:
    """The first path, and the distinct routes found, best first; none if the path is not finite."""

    path: Path
    routes: list[Route]


def _wave(sddp: Sddp, attempt: int) -> Array:
    """A smooth signal for each control. Attempts come in opposite pairs, to try both sides of what is in the way."""
    pair, side = divmod(attempt, 2)
    time, control = (np.arange(sddp.steps)[:, None] + 0.5) / sddp.steps, np.arange(sddp.m)
    half_turns = 2 + pair + (control * GOLDEN * (pair + 1)) % 1
    return (1 - 2 * side) * np.cos(np.pi * (half_turns * time + control * pair // 2 + pair / 2))


def _distinct(routes: list[Route]) -> list[Route]:
    best, *others = sorted(routes, key=lambda route: (0.0 if route.arrives else route.shortfall, route.worth))
    kept = [best]
    for route in others:
        if route.arrives and route.worth - kept[-1].worth > 5e-3 * abs(kept[-1].worth):
            kept.append(route)
    return kept[:MOST_ROUTES]


def _find_routes(sddp: Sddp, start: Path, batches: int) -> list[Route]:
    scales = scales_along(sddp, start)
    first = search_path(sddp, scales, start, penalty=1e6 * scales.effort * sddp.linear_and_free)
    curved = len(sddp.model.constraints.second) > 0 and bool(first.nu.any())
    convex = sddp.linear and sddp.model.quadratic and (first.arrives or first.stalled)
    if not curved and (convex or (first.arrives and first.steps <= EASY_STEPS)):
        return [first]

    routes = [first]
    if not first.arrives:
        regulated = regulated_paths(sddp, next(first_controls(sddp)))
        if nearest := min(regulated, key=lambda path: distance(sddp, path.z[-1]), default=None):
            routes.append(search_path(sddp, scales, nearest, penalty=abs(nearest.cost) / 100))
    used = 1.5 * sddp.on_grid(first.path.z - start.z)[1].std(axis=0) * first.arrives
    far = max(1.0, distance(sddp, start.z[-1]), distance(sddp, start.z[0]))
    needed = scales.z[sddp.n :] * far
    for batch in range(batches):
        attempts = range(batch * RIVALS, (batch + 1) * RIVALS)
        pushes = (_wave(sddp, i) * np.where(used > 0, used, needed * 3.0 ** (i // 2)) for i in attempts)
        routes += [
            search_path(sddp, scales, path) for path in pushed_aside(sddp, start, pushes, 10.0 ** (batch + 1) * far)
        ]
        if any(route.arrives for route in routes):
            break
    return _distinct(routes)


def _coarse_grid(context: Context) -> Sddp | None:
    problem = context.problem
    steps = math.ceil(min(max(COARSE_STEPS, 2.5 * context.fastest_rate * problem.horizon), problem.steps))
    if problem.scheme == "discrete" or context.model.linear or 3 * steps > problem.steps:
        return None

    def window(fine: range) -> range:
        first, last = (round(k * steps / problem.steps) for k in (fine[0], fine[-1]))
        lowest, highest = int(fine[0] > 0), steps - (fine[-1] < problem.steps)
        return range(min(max(first, lowest), highest), max(min(last, highest), lowest) + 1)

    constraints = tuple(replace(constraint, steps=window(constraint.steps)) for constraint in problem.constraints)
    guess = None if problem.guess is None else resampled(problem.guess, steps, held=True)
    coarse = replace(problem, steps=steps, scheme="sde", constraints=constraints, guess=guess)
    return Sddp(coarse, context.model, 1, like=context.sddp)


def _carried_over(sddp: Sddp, coarse: Sddp, route: Route) -> Route | None:
    """A coarse route on the problem's own grid, if it arrives there too."""
    path = warm_path(sddp, *coarse.on_grid(route.path.z), route.K, near_enough=10.0) if route.arrives else None
    if path is None:
        return None
    path = replace(path, costate=resampled(route.path.costate, len(path.z)))
    carried = search_path(sddp, scales_along(sddp, path), path, route.penalty, route.lam)
    return carried if carried.arrives else None


def usable_first_path(context: Context) -> Path:
    """A first path, on finer substeps if that is what keeps it finite."""
    coarse = context.sddp
    path = first = first_path(coarse)
    for factor in (8, 64):
        if not is_finite(path) and coarse.substeps * factor <= most_substeps(context.problem, context.model):
            context.use_substeps(coarse.substeps * factor)
            path = first_path(context.sddp)
    if is_finite(path):
        return path
    context.sddp = coarse
    return first


def set_out(context: Context, warm_start: Policy | None) -> Outset:
    context.progress(Progress("optimize", "finding a path"))
    sddp = context.sddp
    if warm_start and (path := warm_path(sddp, warm_start.x_ref, warm_start.u_ref, warm_start.K)):
        route = search_path(sddp, scales_along(sddp, path), path, penalty=abs(path.cost))
        if route.arrives:
            return Outset(path, [route])
    if (coarse := _coarse_grid(context)) and is_finite(start := first_path(coarse)):
        carried = [_carried_over(sddp, coarse, route) for route in _find_routes(coarse, start, batches=1)]
        if carried[0]:
            return Outset(carried[0].path, _distinct([route for route in carried if route]))
    path = usable_first_path(context)
    return Outset(path, _find_routes(context.sddp, path, MOST_BATCHES) if is_finite(path) else [])
