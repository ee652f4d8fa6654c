"""What a policy does to a plant, worked out in plain NumPy with none of the solver's code."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from benchmarks.peers.linear_form import linear_form
from covctl_cli.problem import evaluate

PATHS = 20_000


class Simulation(NamedTuple):
    x: np.ndarray  # (N + 1, n, paths)
    u: np.ndarray  # (N, m, paths)
    cost: np.ndarray  # (paths,)


def values_of(problem, expressions, x, u, t):
    named = {**problem.parameters, **dict(zip(problem.states + problem.controls, (*x, *u), strict=True)), "t": t}
    return np.array([np.broadcast_to(evaluate(e, named, problem.definitions), x.shape[1:]) for e in expressions])


def drift_step(problem, x, u, t, h, forcing=0.0):
    """The state after a classical Runge–Kutta step of x' = f + forcing, and the running cost on the way."""
    slope, move, cost = 0.0, 0.0, 0.0
    for node, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        rates = values_of(problem, (*problem.drift, problem.running_cost), x + node * h * slope, u, t + node * h)
        slope = rates[:-1] + forcing
        move, cost = move + weight * slope, cost + weight * rates[-1]
    return x + h / 6 * move, h / 6 * cost


def _kick(problem, x, u, t, h, rng):
    columns = zip(*problem.diffusion, strict=True)
    return sum(values_of(problem, column, x, u, t) * rng.normal(0, h**0.5, x.shape[1]) for column in columns)


def simulate(problem, policy, paths=PATHS, substeps=1, seed=0):
    """An `sde` plant, by half a step of the drift, a kick and another half; or an `euler` one."""
    rng, h = np.random.default_rng(seed), problem.dt / substeps
    x = rng.multivariate_normal(problem.initial_mean, problem.initial_covariance, paths).T
    states, controls, cost = [x], [], 0.0
    for k, start in enumerate(problem.times[:-1]):
        u = policy.u_ref[k, :, None] + policy.K[k] @ (x - policy.x_ref[k, :, None])
        u = u.clip(problem.lower[:, None], problem.upper[:, None])
        for t in start + h * np.arange(substeps):
            if problem.scheme == "euler":
                rates = values_of(problem, (*problem.drift, problem.running_cost), x, u, t)
                x, cost = x + h * rates[:-1] + _kick(problem, x, u, t, h, rng), cost + h * rates[-1]
            else:
                x, before = drift_step(problem, x, u, t, h / 2)
                x, after = drift_step(problem, x + _kick(problem, x, u, t + h / 2, h, rng), u, t + h / 2, h / 2)
                cost = cost + before + after
        states.append(x)
        controls.append(u)
    cost = cost + values_of(problem, [problem.terminal_cost], x, u, problem.horizon)[0]
    return Simulation(np.array(states), np.array(controls), cost)


def exact_moments(problem, policy):
    """The means, the covariances and the cost of a linear `euler` or `discrete` plant."""
    form, n = linear_form(problem), len(problem.states)
    means, covariances, cost = [problem.initial_mean], [problem.initial_covariance], 0.0
    for k, K in enumerate(policy.K):
        w = np.concatenate([[1], means[-1], policy.u_ref[k] + K @ (means[-1] - policy.x_ref[k])])
        lift = np.vstack([np.zeros(n), np.eye(n), K])
        spread = lift @ covariances[-1] @ lift.T
        second = spread + np.outer(w, w)
        cost += np.vdot(form.running[k], second)
        means.append(form.step[k] @ w)
        covariances.append(form.step[k] @ spread @ form.step[k].T + sum(G @ second @ G.T for G in form.noise[k]))
    end = np.append(1, means[-1])
    cost += end @ form.terminal @ end + np.vdot(form.terminal[1:, 1:], covariances[-1])
    return np.array(means), np.array(covariances), cost


def least_mean_square_miss(problem):
    """Of the whitened outputs of a linear plant, under any policy. One that meets the target has at most 1.

    It is a Riccati recursion on the root of the value. A price of 1e-12 on u² keeps rounding from acting as a control.
    """
    form, target, n, m = linear_form(problem), problem.target, len(problem.states), len(problem.controls)
    miss = np.column_stack([-target.mean, np.eye(n)[list(target.states)]])
    root = np.linalg.solve(np.linalg.cholesky(len(miss) * target.covariance), miss)
    one, price = np.eye(1, 1 + n + m), 1e-6 * np.eye(m, 1 + n + m, k=1 + n)
    for step, noise in zip(form.step[::-1], form.noise[::-1], strict=True):
        terms = np.vstack([root @ np.vstack([one, step]), *(root[:, 1:] @ noise), price])
        root = np.linalg.qr(np.roll(terms, m, axis=1), mode="r")[m:, m:]  # what the best u leaves
    spread = np.trace(root[:, 1:] @ problem.initial_covariance @ root[:, 1:].T)
    return np.square(root @ np.append(1, problem.initial_mean)).sum() + spread


def errors_of(problem, mean, covariance):
    """The mean error and the covariance error that define "solved", from the moments of all states."""
    target, states = problem.target, list(problem.target.states)
    miss = mean[states] - target.mean
    excess = eigh(covariance[np.ix_(states, states)], target.covariance, eigvals_only=True) - 1
    worst = np.abs(excess).max() if target.match == "equal" else max(excess.max(), 0.0)
    return (miss @ np.linalg.solve(target.covariance, miss)) ** 0.5, worst


def simulated_errors(problem, simulation):
    return errors_of(problem, simulation.x[-1].mean(axis=1), np.atleast_2d(np.cov(simulation.x[-1])))


def assert_near(estimate, truth):
    """Within five standard errors. A reported interval has three, so one sound seed in 300 lies outside it."""
    assert abs(estimate.value - truth) <= 5 / 3 * estimate.sampling_error < np.inf


def assert_exactly_on_target(run):
    assert run.solved, run.message
    means, covariances, cost = exact_moments(run.problem, run.policy)
    assert max(errors_of(run.problem, means[-1], covariances[-1])) < 3e-3
    np.testing.assert_allclose(run.solution.predicted_cost, cost, rtol=1e-3, atol=1e-9)


def assert_confirmed(run, paths=PATHS, substeps=1):
    """The run is solved, and a simulation agrees on its target, its risks and its cost. Returns that simulation."""
    assert run.solved, run.message
    problem, simulation = run.problem, simulate(run.problem, run.policy, paths, substeps)
    assert np.isfinite(simulation.cost).all()
    scatter = (len(problem.target.states) ** 0.5 + 3) / paths**0.5  # of a Gaussian sample's whitened mean, at most
    mean_error, covariance_error = simulated_errors(problem, simulation)
    assert mean_error < problem.settings.tolerance + scatter
    assert covariance_error < problem.settings.tolerance + 2 * scatter
    allowed = run.solution.check.cost.sampling_error + 4 * simulation.cost.std() / paths**0.5 + 3e-3 * abs(run.cost)
    assert abs(simulation.cost.mean() - run.cost) < allowed
    for constraint in problem.constraints:
        rate = worst_rate(problem, constraint, simulation)
        assert rate < 1.1 * constraint.risk + 4 * (constraint.risk / paths) ** 0.5, constraint.text
    return simulation


def assert_confirmed_closely(run, substeps=1, batches=20):
    """On 400,000 paths, so that three standard errors of their own variance add only a third to the tolerance."""
    ends = np.hstack([simulate(run.problem, run.policy, PATHS, substeps, seed).x[-1].copy() for seed in range(batches)])
    allowed = run.problem.settings.tolerance + 3 * (2 / ends.shape[1]) ** 0.5
    assert max(errors_of(run.problem, ends.mean(axis=1), np.atleast_2d(np.cov(ends)))) < allowed


def worst_rate(problem, constraint, simulation):
    x, u, last = simulation.x, simulation.u, problem.steps - 1
    excesses = (
        values_of(problem, [constraint.excess], x[k], u[min(k, last)], problem.times[k]) for k in constraint.steps
    )
    return max((excess > 0).mean() for excess in excesses)
