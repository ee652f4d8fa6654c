"""The benchmark's sequential convex programming is right, and no peer passes over what it cannot state."""

import numpy as np
import pytest

from benchmarks.peers.features import UnstatedError
from benchmarks.peers.sequential import solve_sequentially
from covctl_cli import load_problem
from tests.solver.linear_missions import Linear

TARGET = {"states": ["x0", "x1"], "mean": [1, -1], "std": [0.25, 0.25], "match": "at_most"}


@pytest.mark.parametrize("sensors", [False, True])
def test_on_a_linear_problem_its_policy_has_the_exact_optimum(sensors):
    rng = np.random.default_rng(1)
    plant = Linear.drawn(rng)
    problem = plant.problem(rng, sensors, target=TARGET)
    answer = solve_sequentially(problem)
    policy, least = answer.policy, plant.least_cost(problem)

    # The exact moments of (1, x, its estimate) under that policy and its filter.
    one, x, estimate = np.split(np.eye(7), [1, 4])
    start = problem.initial_covariance
    known = start - (start if problem.error_covariance is None else problem.error_covariance) * sensors
    mean = np.concatenate([[1], problem.initial_mean, problem.initial_mean])
    second, cost = np.outer(mean, mean), 0.0
    second[1:, 1:] += np.block([[start, known], [known, known]])
    for k in range(problem.steps):
        gain, blur = (policy.L[k] @ plant.C, policy.L[k] * plant.std) if sensors else (np.eye(3), np.zeros((3, 0)))
        update = np.vstack([one, x, estimate + gain @ (x - estimate)])
        second = update @ second @ update.T + estimate.T @ blur @ blur.T @ estimate
        u = (policy.u_ref[k] - policy.K[k] @ policy.x_ref[k])[:, None] @ one + policy.K[k] @ estimate
        cost += np.trace(u @ second @ u.T) + plant.weights @ np.diag(x @ second @ x.T)
        step = np.vstack([one, plant.A @ x + plant.B @ u, plant.A @ estimate + plant.B @ u])
        second = step @ second @ step.T + x.T @ plant.G @ plant.G.T @ x
    mean = second[0, 1:3]

    assert [answer.cost, cost] == pytest.approx([least, least], rel=1e-4)
    assert mean == pytest.approx(TARGET["mean"], abs=1e-5)
    assert np.linalg.eigvalsh(second[1:3, 1:3] - np.outer(mean, mean))[-1] == pytest.approx(0.25**2, rel=1e-3)


def test_a_peer_refuses_what_it_cannot_state():
    rng = np.random.default_rng(1)
    document = Linear.drawn(rng).problem(rng, False, target=TARGET).document
    with pytest.raises(UnstatedError, match="has waypoints, a quantile"):
        solve_sequentially(load_problem({**document, "waypoints": [TARGET | {"at": 4}]}, {"cost.quantile": 0.9}))
