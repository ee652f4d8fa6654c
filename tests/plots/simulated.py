"""Runs to draw, made by NumPy alone so that the tests of the figures wait for no compiler."""

import numpy as np

from covctl_cli.problem import evaluate, load_problem
from covctl_cli.runs.run import Run
from covctl_cli.solver.solution import Check, Estimate, Multipliers, Policy, Samples, Seconds, Solution, Update


def drifting_run(states=("x", "y"), controls=("u",), spread=0.1, start=0.0, travel=1.0, **sections):
    """Every state moves at an even pace from `start` to `start + travel`, and its spread shrinks on the way."""
    n, m = len(states), len(controls)
    document = {
        "states": list(states),
        "controls": list(controls),
        "dynamics": {x: f"{travel} - ({x} - {start} - {travel}*t) + {controls[i % m]}" for i, x in enumerate(states)},
        "diffusion": {x: [spread / 2 * (i == j) for j in range(n)] for i, x in enumerate(states)},
        "cost": {"running": "+".join(f"{u}^2" for u in controls)},
        "time": {"horizon": 1, "steps": 20, "scheme": "euler"},
        "initial": {"mean": [start] * n, "std": [spread] * n},
        "target": {"mean": [start + travel] * n, "std": [spread / 2] * n},
    }
    problem = load_problem(document | sections)
    t = problem.times
    gains = -(1 + t[:-1, None, None]) * (np.arange(n) % m == np.arange(m)[:, None]) * (1 + np.arange(n)) / n**2
    x_ref = start + travel * np.outer(t, np.ones(n))
    return simulated_run(problem, Policy(t, x_ref, np.zeros((problem.steps, m)), gains, problem.lower, problem.upper))


def simulated_run(problem, policy, count=400):
    """Euler–Maruyama paths of the policy, under a made-up verdict and history."""
    random = np.random.default_rng(0)
    x = [random.multivariate_normal(problem.initial_mean, problem.initial_covariance, count)]
    u, violation = [], np.full((len(problem.constraints), problem.steps + 1), np.nan)
    for k, t in enumerate(problem.times):
        u.append(policy(min(k, problem.steps - 1), x[k]))
        values = dict(zip(problem.states + problem.controls, np.hstack([x[k], u[k]]).T, strict=True))

        def column(expression, values={"t": t, **values, **problem.parameters}):  # noqa: B006
            return np.broadcast_to(evaluate(expression, values, problem.definitions), count)

        for rates, constraint in zip(violation, problem.constraints, strict=True):
            if k in constraint.steps:
                rates[k] = np.mean(column(constraint.excess) > 0)
        kicks = random.normal(0, problem.dt**0.5, (len(problem.diffusion[0]), count))
        moves = [
            problem.dt * column(f) + sum(column(entry) * kick for entry, kick in zip(row, kicks, strict=True))
            for f, row in zip(problem.drift, problem.diffusion, strict=True)
        ]
        x.append(x[k] + np.transpose(moves))
    x, u = np.array(x[:-1]), np.array(u[:-1])

    mean = x.mean(axis=1)
    covariance = (x - mean[:, None]).mT @ (x - mean[:, None]) / (count - 1)
    clipped = ((u <= problem.lower) | (u >= problem.upper)).mean(axis=1)
    samples = Samples(mean, covariance, x.swapaxes(0, 1)[:30], u.swapaxes(0, 1)[:30], x[-1], violation, clipped)
    history = (
        Update("newton", 0.8, 1e-7, 3.0, 0.2, 1e-3, 0),
        Update("newton", 1.0, 0.0, 1e-4, 0.3, 2e-2, 0),
        Update("correction", 1.1, 0.1, 0.2, 0.3, 3e-2, 2000),
        Update("check", 1.1, 0.01, 0.01, 0.3, 3e-2, 50000),
    )
    small, aim = Estimate(0.01, 0.001), problem.target
    check = Check(True, 0.02, count, 0, 0, aim.mean, aim.covariance, small, small, small, (), clipped.mean(axis=0))
    multipliers = Multipliers(aim.mean, aim.covariance, np.zeros_like(violation), 0.0)
    return Run(
        problem, Solution("solved", "", policy, 1.1, check, samples, multipliers, history, {}, Seconds(0, 0, 0, 0))
    )
