"""First paths: from the guess, from a regulator when the open loop does not stay finite, or from an earlier policy."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.regulator import track
from covctl_cli.solver.sddp import Path, Sddp, is_finite

TAME = 10.0  # times as far from the target as the start is


def distance(sddp: Sddp, z: Array) -> float:
    """From the target, in its deviations."""
    miss = sddp.target.miss(z)
    return float(miss @ miss) ** 0.5


def first_controls(sddp: Sddp) -> Iterator[Array]:
    """The guess, and then constants that may get the first step inside the model's domain."""
    problem, shape = sddp.problem, (sddp.steps, sddp.m)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for limit in sddp.hard_limits:  # the derivatives are singular right on one
        room = problem.upper[limit.control] - problem.lower[limit.control]
        (lower if limit.side < 0 else upper)[limit.control] -= limit.side * (0.1 * room if room < np.inf else 1.0)
    yield (np.zeros(shape) if problem.guess is None else problem.guess).clip(lower, upper)
    middle = (problem.lower + problem.upper) / 2
    for offset in (1.0, -1.0, 1e-3, 1e3):
        inside = np.clip(0.0, problem.lower, problem.upper) + offset
        yield np.broadcast_to(np.where(np.isfinite(middle), middle, inside), shape)


def regulated_paths(sddp: Sddp, controls: Array) -> Iterator[Path]:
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
    spread = abs(np.vdot(sddp.target.W @ problem.initial_covariance, sddp.target.W)) ** 0.5
    tame = TAME * (1 + spread + distance(sddp, problem.initial_mean))
    open_loops, finite = [], []
    for controls in first_controls(sddp):
        open_loops.append(sddp.follow(problem.initial_mean, controls))
        for path in itertools.chain(filter(is_finite, open_loops[-1:]), regulated_paths(sddp, controls)):
            if distance(sddp, path.z[-1]) < tame:
                return path
            finite.append(path)
        if finite:
            break
    return min(finite, key=lambda path: distance(sddp, path.z[-1]), default=open_loops[0])


def resampled(values: Array, count: int, held: bool = False) -> Array:
    """Values on an even grid, on one of `count` points over the same span. Those `held` stand for a step each."""
    place = (np.arange(count) + 0.5) * (len(values) / count) - 0.5 if held else np.linspace(0, len(values) - 1, count)
    place = place.clip(0, len(values) - 1)
    below = place.astype(int)
    share = (place - below).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] * (1 - share) + values[np.minimum(below + 1, len(values) - 1)] * share


def warm_path(sddp: Sddp, x: Array, u: Array, K: Array, near_enough: float = 0.0) -> Path | None:
    """The path that follows an earlier policy, stretched onto this grid; None if no such path is finite."""
    x, u = resampled(x, sddp.steps + 1), resampled(u, sddp.steps, held=True)
    followed = sddp.follow(x, u, resampled(K, sddp.steps, held=True))
    if is_finite(followed) and distance(sddp, followed.z[-1]) < near_enough:
        return followed
    paths = (path for path in (followed, track(sddp, sddp.reference(x, u), 1e2)) if path and is_finite(path))
    return min(paths, key=lambda path: distance(sddp, path.z[-1]), default=None)


def on_substeps(sddp: Sddp, path: Path, K: Array | None = None) -> Path:
    """A path that may have been found on other substeps, on these."""
    if len(path.z) == len(sddp.E.z):
        return path
    x, u = sddp.on_grid(path.z)
    moved = warm_path(sddp, x, u, np.zeros((sddp.steps, sddp.m, sddp.n)) if K is None else K, near_enough=1.0)
    return replace(moved or sddp.follow(x, u), costate=resampled(path.costate, len(sddp.E.z)))
