"""Runs to draw, made by NumPy alone so that the tests of the figures wait for no compiler."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem import evaluate, load_problem
from covctl_cli.problem.formulas.expression import Name
from covctl_cli.runs.run import Run
from covctl_cli.solver import solution as types
from tests.fixtures import MISSION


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
    problem = load_problem({key: value for key, value in (document | sections).items() if value is not None})
    t = problem.times
    gains = -(1 + t[:-1, None, None]) * (np.arange(n) % m == np.arange(m)[:, None]) * (1 + np.arange(n)) / n**2
    x_ref = start + travel * np.outer(t, np.ones(n))
    return simulated_run(
        problem, types.Policy(t, x_ref, np.zeros((problem.steps, m)), gains, problem.lower, problem.upper)
    )


def mission_run(**sections):
    """The fixture with every key, flown under fixed gains."""
    document = load_problem(MISSION).document | sections
    problem = load_problem(
        {key: value for key, value in document.items() if value is not None}, {"parameters.T.guess": 2.5}
    )
    N, n = problem.steps, len(problem.states)
    u_ref = np.tile([0.25, 0.1, 0.0], (N, 1))
    u_ref[[0, 4], 2] = 0.4, -0.2
    gains = np.tile(-np.array([[1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0.2, 0, 0.5, 0]]), (N, 1, 1))
    policy = types.Policy(
        problem.times, np.zeros((N + 1, n)), u_ref, 0 * gains, problem.lower, problem.upper, problem.norm_limits
    )
    x_ref = simulated_run(problem, policy).solution.samples.mean
    L = np.tile([[0.3, -0.5], [0.3, 0.5], [0.2, -0.3], [0.2, 0.3], [0, 0]], (N, 1, 1))
    L[1::2, :, 1] = 0
    belief = problem.error_covariance * np.linspace(0.6, 0.2, N + 1)[:, None, None]
    return simulated_run(
        problem, replace(policy, x_ref=x_ref, K=gains, filter=types.Filter(L, belief, np.ones(N, int)))
    )


def simulated_run(problem, policy, count=400):
    """Euler–Maruyama paths of the policy, under a made-up verdict and history."""
    random, t, N = np.random.default_rng(0), problem.times, problem.steps

    def values(expressions, k, x, u):
        known = dict(zip(problem.states + problem.controls, np.hstack([x, u]).T, strict=True))
        known = {**problem.parameters, "t": t[k], **known}
        return np.reshape(
            [evaluate(e, known, problem.definitions) + np.zeros(count) for e in expressions], (-1, count)
        ).T

    def move(drift, diffusion, k, x, u, h, loud):
        kicks = loud * random.normal(0, h**0.5, (len(diffusion[0]), count)).T
        noise = np.transpose([(values(row, k, x, u) * kicks).sum(axis=1) for row in diffusion])
        return x + h * values(drift, k, x, u) + noise

    def step(k, x, u, loud):
        if problem.impulses and k in problem.impulses.steps:
            x = move(problem.impulses.jump, problem.impulses.diffusion, k, x, u, 1, loud)
        return move(problem.drift, problem.diffusion, k, x, u, t[k + 1] - t[k], loud)

    x = [random.multivariate_normal(problem.initial_mean, problem.initial_covariance, count)]
    estimate, u, errors = np.tile(problem.initial_mean, (count, 1)), [np.zeros((count, len(problem.controls)))], []
    for k in range(N):
        if policy.filter:
            measures, stds = zip(*((sensor.measures, sensor.std) for sensor in problem.sensors), strict=True)
            readings = random.normal(values(measures, k, x[k], u[0]), values(stds, k, x[k], u[0]))
            estimate = estimate + (readings - values(measures, k, estimate, u[0])) @ policy.L[k].T
        errors.append(x[k] - estimate)
        u.append(policy(k, estimate if policy.filter else x[k]))
        x.append(step(k, x[k], u[-1], True))
        estimate = step(k, estimate, u[-1], False) if policy.filter else estimate
    x, u, errors = np.array(x), np.array(u[1:]), np.array([*errors, x[-1] - estimate])

    violation = np.full((len(problem.constraints), N + 1), np.nan)
    for rates, constraint in zip(violation, problem.constraints, strict=True):
        broken = np.array([values([constraint.excess], k, x[k], u[min(k, N - 1)]) > 0 for k in constraint.steps])
        rates[constraint.steps] = (broken.cumsum(axis=0) > 0 if constraint.over == "path" else broken).mean(axis=(1, 2))
    costs = sum((t[k + 1] - t[k]) * values([problem.running_cost], k, x[k], u[k])[:, 0] for k in range(N))
    outputs = [
        values([Name(problem.outputs[i]) for i in aim.states], aim.step, x[aim.step], u[0]) for aim in problem.targets
    ]
    clipped = ((u <= problem.lower) | (u >= problem.upper)).mean(axis=1)
    tracking = (*moments(errors), errors.swapaxes(0, 1)[:30]) if policy.filter else ()
    samples = types.Samples(
        *moments(x), x.swapaxes(0, 1)[:30], u.swapaxes(0, 1)[:30], x[-1], violation, clipped, costs,
        np.hstack([np.empty((count, 0)), *outputs]), *tracking,
    )  # fmt: skip
    history = (
        types.Update("newton", 0.8, 1e-7, 3.0, 0.2, 1e-3, 0),
        types.Update("newton", 1.0, 0.0, 1e-4, 0.3, 2e-2, 0),
        types.Update("correction", 1.1, 0.1, 0.2, 0.3, 3e-2, 2000),
        types.Update("check", 1.1, 0.01, 0.01, 0.3, 3e-2, 50000),
    )
    small, end = types.Estimate(0.01, 0.001), moments(outputs[-1] if problem.target else np.empty((count, 0)))
    shares = {0.5, 0.9, 0.99, problem.cost_quantile or 0.5}
    check = types.Check(
        True, 0.02, count, 0, 0, *end, small, small, types.Estimate(costs.mean(), 0.001), (), clipped.mean(axis=0),
        reached=tuple(types.Reached(*moments(points), small, small) for points in outputs),
        cost_quantiles={share: types.Estimate(np.quantile(costs, share), 0.01) for share in shares},
    )  # fmt: skip
    multipliers, seconds = types.Multipliers(*end, np.zeros_like(violation), 0.0), types.Seconds(0, 0, 0, 0)
    return Run(problem, types.Solution("solved", "", policy, 1.1, check, samples, multipliers, history, {}, seconds))


def moments(points):
    """Over the last axis but one."""
    deviations = points - points.mean(axis=-2, keepdims=True)
    return points.mean(axis=-2), deviations.mT @ deviations / (points.shape[-2] - 1)
