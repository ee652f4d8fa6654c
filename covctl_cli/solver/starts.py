"""First paths: one that stays finite when the open loop does not, and others when that one leads nowhere good."""

import itertools
from collections.abc import Iterator

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.path import PathSearch, Route
from covctl_cli.solver.regulator import push_aside, track
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Path, Sddp, is_finite
from covctl_cli.solver.solution import Policy

EASY_STEPS = 8  # a route found in so few steps is nearly linear, and has no rivals
TAME = 10.0  # times as far from the target as the start is
RIVALS = 3
MOST_ATTEMPTS = 8
GOLDEN = 0.6180339887498949


def _distance(sddp: Sddp, z: Array) -> float:
    return float(np.linalg.norm(sddp.target.miss(z)))


def _first_controls(sddp: Sddp) -> Iterator[Array]:
    """The guess, and then constants that may get the first step inside the model's domain."""
    problem, shape = sddp.problem, (sddp.steps, sddp.m)
    yield np.clip(np.zeros(shape) if problem.guess is None else problem.guess, problem.lower, problem.upper)
    middle = (problem.lower + problem.upper) / 2
    for offset in (1.0, -1.0, 1e-3, 1e3):
        inside = np.clip(0.0, problem.lower, problem.upper) + offset
        yield np.broadcast_to(np.where(np.isfinite(middle), middle, inside), shape)


def _regulated(sddp: Sddp, controls: Array) -> Iterator[Path]:
    """Finite paths, held ever more firmly to a straight line to the target, or to the start."""
    problem = sddp.problem
    end = problem.initial_mean.copy()
    end[list(problem.target.states)] = problem.target.mean
    for firmness, stop in itertools.product((1.0, 1e2, 1e4, 1e6, 1e8), (end, problem.initial_mean)):
        line = np.linspace(problem.initial_mean, stop, sddp.steps + 1)
        if path := track(sddp, sddp.reference(line, controls), firmness, rounds=4):
            yield path


def first_path(sddp: Sddp) -> Path:
    """The open loop if it behaves, else a regulated path. It is not finite only if nothing that was tried is."""
    problem = sddp.problem
    still = np.broadcast_to(problem.initial_mean, (sddp.steps + 1, sddp.n))
    spread = np.trace(sddp.target.W @ problem.initial_covariance @ sddp.target.W.T) ** 0.5
    tame = TAME * (1 + spread + _distance(sddp, problem.initial_mean))
    open_loops, finite = [], []
    for controls in _first_controls(sddp):
        open_loops.append(sddp.follow(still, controls))
        for path in itertools.chain(filter(is_finite, open_loops[-1:]), _regulated(sddp, controls)):
            if _distance(sddp, path.z[-1]) < tame:
                return path
            finite.append(path)
        if finite:
            break
    return min(finite, key=lambda path: _distance(sddp, path.z[-1]), default=open_loops[0])


def warm_path(sddp: Sddp, policy: Policy) -> Path | None:
    """The path that follows an earlier policy, stretched onto this grid; None if no such path is finite."""
    before, now = np.linspace(0, 1, len(policy.t)), np.linspace(0, 1, sddp.steps + 1)

    def resampled(values: Array, shift: float) -> Array:
        old, new = (grid[: len(grid) - (shift > 0)] + shift * grid[1] for grid in (before, now))
        columns = values.reshape(len(values), -1).T
        return np.column_stack([np.interp(new, old, column) for column in columns]).reshape(-1, *values.shape[1:])

    x, u = resampled(policy.x_ref, 0.0), resampled(policy.u_ref, 0.5)
    regulated = track(sddp, sddp.reference(x, u), 1e2)
    paths = [sddp.follow(x, u, resampled(policy.K, 0.5)), *([regulated] if regulated else [])]
    return min(filter(is_finite, paths), key=lambda path: _distance(sddp, path.z[-1]), default=None)


def _wave(sddp: Sddp, attempt: int) -> Array:
    """A smooth signal for each control. Attempts come in opposite pairs, to try both sides of whatever is in the way."""
    pair, side = divmod(attempt, 2)
    time = (np.arange(sddp.steps)[:, None] + 0.5) / sddp.steps
    control = np.arange(sddp.m)
    half_turns = 2 + pair + (control * GOLDEN * (pair + 1)) % 1
    return (1 - 2 * side) * np.cos(np.pi * half_turns * time + np.pi * (control * pair // 2 + pair / 2))


def _rank(route: Route) -> tuple[float, float]:
    """Lower is better. The multiplier prices what remains of the miss."""
    return (0.0, route.worth) if route.arrives else (route.shortfall, route.worth)


def find_routes(sddp: Sddp, start: Path, scales: Scales) -> list[Route]:
    """Distinct local optima of the noiseless problem, best first."""
    routes = [PathSearch(sddp, scales).run(start)]
    curved = len(sddp.model.constraints.second) > 0 and bool(routes[0].nu.any())
    convex = sddp.linear and not len(sddp.model.constraints.second) and routes[0].stalled
    if convex or (routes[0].arrives and routes[0].steps <= EASY_STEPS and not curved):
        return routes
    if not routes[0].arrives:
        regulated = _regulated(sddp, next(_first_controls(sddp)))
        if nearest := min(regulated, key=lambda path: _distance(sddp, path.z[-1]), default=None):
            routes.append(PathSearch(sddp, scales).run(nearest, penalty=abs(nearest.cost) / 100))
    for attempt in range(MOST_ATTEMPTS):
        arrived = any(route.arrives for route in routes)
        if arrived and attempt >= RIVALS:
            break
        used = sddp.on_grid(routes[0].path.z - start.z)[1].std(axis=0) * routes[0].arrives
        needed = scales.z[sddp.n :] * max(1.0, _distance(sddp, start.z[-1])) * 3.0 ** (attempt // 2)
        pushed = push_aside(sddp, start, _wave(sddp, attempt) * np.where(used > 0, 1.5 * used, needed))
        if pushed is not None:
            routes.append(PathSearch(sddp, scales).run(pushed))
    return sorted(routes, key=_rank)
