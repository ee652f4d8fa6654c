"""Refuses a method or a policy that does not go with the problem."""

import numpy as np

from covctl_cli.problem.definition import Problem
from covctl_cli.solver.solution import Policy, SolverInputError
from covctl_cli.solver.validation.misses import listed


def require_method_fits(problem: Problem) -> None:
    if problem.settings.method != "gradient":
        return
    target = problem.target
    beyond = {
        "constraints": problem.constraints,
        "limits": problem.norm_limits or np.isfinite([problem.lower, problem.upper]).any(),
        "sensors": problem.sensors and "sensors" in problem.document,
        "uncertain parameters": problem.uncertain,
        "waypoints": problem.waypoints,
        "free parameters": problem.free,
        "cost.quantile": problem.cost_quantile,
        "a target without both a mean and a spread": target is None or target.mean is None or target.covariance is None,
    }
    if present := [name for name, has in beyond.items() if has]:
        plain = set(present) <= {"constraints", "limits"}
        what = "handles neither constraints nor limits" if plain else f"does not handle {listed(present)}"
        raise SolverInputError(
            f"method gradient, the paper's algorithm, {what}: use method newton{', or remove them' * plain}"
        )


def require_policy_fits(problem: Problem, policy: Policy, role: str, same_grid: bool) -> None:
    steps, m, n = policy.K.shape
    if (n, m) != (len(problem.states), len(problem.controls)):
        sizes = f"{len(problem.states)} and {len(problem.controls)}"
        raise SolverInputError(f"the {role} has {n} states and {m} controls, but the problem has {sizes}")
    if same_grid and (steps != problem.steps or not np.allclose(policy.t, problem.times, rtol=1e-9, atol=0)):
        grids = f"{steps} steps to t = {policy.t[-1]:g}, but the problem has {problem.steps} to t = {problem.horizon:g}"
        raise SolverInputError(f"the {role} has {grids}; a policy runs only on its own time grid")
