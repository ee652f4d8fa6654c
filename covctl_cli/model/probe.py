"""What a few evaluations of the dynamics, at the start and at the target, say about a problem."""

import numpy as np

from covctl_cli.model.compiled import Model, linearised_at, outputs_at
from covctl_cli.model.equations import Limit, limits_of
from covctl_cli.model.parts import DIFFUSION, DYNAMICS
from covctl_cli.problem.definition import Array, Problem

# Where a limit is probed, in shares of the control's range: just inside it, and then ever farther past it.
PROBES = np.array([-1e-3, 1e-3, 0.03, 0.3])


def _start(problem: Problem, copies: int) -> Array:
    first = np.zeros(len(problem.controls)) if problem.guess is None else problem.guess[0]
    return np.concatenate((problem.initial_mean, first.clip(problem.lower, problem.upper)))[None].repeat(copies, axis=0)


def _aims(problem: Problem) -> list[dict[int, float]]:
    """For each state, its start and every mean that it is to have, by step."""
    aims = [{0: start} for start in problem.initial_mean.tolist()]
    for target in problem.targets:
        for source, mean in zip(target.states, () if target.mean is None else target.mean.tolist(), strict=False):
            if source < len(aims):
                aims[source][target.step] = mean
    return aims


def straight_line(problem: Problem) -> Array:
    """(N + 1, n): from the start through every mean that a state is to have."""
    times = problem.times
    return np.array([np.interp(times, times[sorted(aim)], [aim[k] for k in sorted(aim)]) for aim in _aims(problem)]).T


def drift_jacobians(model: Model, z: Array, t: Array) -> Array:
    """∂f/∂x at each row of `z`."""
    return linearised_at(model, model.dynamics, z, t)[1][:, : model.n, : model.n]


def fastest_rate(problem: Problem, model: Model) -> float:
    """That of the fastest mode at the start or at the target."""
    if problem.scheme == "discrete" or (problem.scheme == "euler" and model.linear):
        return 0.0  # nothing is chosen by it
    z = _start(problem, 2)
    z[1, : model.n] = [aim[max(aim)] for aim in _aims(problem)]
    return float(np.abs(np.linalg.eigvals(drift_jacobians(model, z, np.array([0, problem.horizon])))).max())


def hard_limits(problem: Problem, model: Model) -> list[Limit]:
    """The limits past which the model is not a number, as sqrt(u) is below u = 0. No trial path may pass one."""
    hard = []
    for limit in limits_of(problem) if not (model.linear and model.quadratic) else ():
        z, room = _start(problem, len(PROBES)), problem.upper[limit.control] - problem.lower[limit.control]
        reach = room if np.isfinite(room) else abs(limit.bound) or 1.0
        z[:, model.n + limit.control] = limit.bound + limit.side * reach * PROBES
        undefined = np.zeros(len(PROBES), dtype=bool)
        for part, outputs in ((DYNAMICS, model.dynamics.outputs), (DIFFUSION, model.diffusion.outputs)):
            undefined |= np.isnan(outputs_at(model, part, z, 0.0)[:, :outputs]).any(axis=1)
        if undefined.any() and not undefined[0]:
            hard.append(limit)
    return hard
