"""What a few evaluations of the dynamics, at the start and at the target, say about a problem."""

import numpy as np

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.equations import Limit, limits_of
from covctl_cli.model.parts import DIFFUSION, DYNAMICS, FIRST
from covctl_cli.native.record import Matrix
from covctl_cli.native.simd import PACK
from covctl_cli.problem.definition import Problem


def _start(problem: Problem, model: Model) -> Matrix:
    """A pack of copies of the first z and t."""
    z = np.zeros((model.n + model.m + 1, PACK))
    z[: model.n] = problem.initial_mean[:, None]
    first = np.zeros(model.m) if problem.guess is None else problem.guess[0]
    z[model.n : -1] = first.clip(problem.lower, problem.upper)[:, None]
    return z


def fastest_rate(problem: Problem, model: Model) -> float:
    """That of the fastest mode at the start or at the target."""
    if problem.scheme == "discrete" or (problem.scheme == "euler" and model.linear):
        return 0.0  # nothing is chosen by it
    n, entries = model.n, model.dynamics.first
    z, out = _start(problem, model), np.zeros((model.most_outputs, PACK))
    z[problem.target.states, 1], z[-1, 1] = problem.target.mean, problem.horizon
    evaluate(model, DYNAMICS + FIRST, z, out, 1)
    jacobians = np.zeros((2, n + 1, n + model.m))
    jacobians[:, entries[:, 0], entries[:, 1]] = out[n + 1 : n + 1 + len(entries), :2].T
    return float(np.abs(np.linalg.eigvals(np.where(np.isfinite(jacobians), jacobians, 0.0)[:, :n, :n])).max())


def hard_limits(problem: Problem, model: Model) -> list[Limit]:
    """The limits past which the model is not a number, as sqrt(u) is below u = 0. No trial path may pass one."""
    hard = []
    for limit in limits_of(problem) if not (model.linear and model.quadratic) else ():
        z, out = _start(problem, model), np.zeros((model.most_outputs, PACK))
        room = problem.upper[limit.control] - problem.lower[limit.control]
        reach = room if np.isfinite(room) else abs(limit.bound) or 1.0
        z[model.n + limit.control] = limit.bound + limit.side * reach * np.array([-1e-3, 1e-3, 0.03, 0.3])
        undefined = np.zeros(PACK, dtype=bool)
        for part, outputs in ((DYNAMICS, model.dynamics.outputs), (DIFFUSION, model.diffusion.outputs)):
            evaluate(model, part, z, out, 1)
            undefined |= np.isnan(out[:outputs]).any(axis=0)
        if undefined.any() and not undefined[0]:
            hard.append(limit)
    return hard
