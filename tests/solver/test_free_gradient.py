"""The gradient of the optimal cost in a free parameter, and the steps that are taken on it."""

import numpy as np
import pytest

from covctl_cli import load_problem
from covctl_cli.solver.free.envelope import steered_lagrangian
from covctl_cli.solver.free.trust_region import Tangent, TrustRegion
from tests.solver.plants import FENCED_CART, SWING
from tests.solver.stages import compiled, linearised_solution, quiet_ledger


@pytest.mark.parametrize(
    ("document", "key", "value"),
    [
        (FENCED_CART, "top", 0.75),
        (FENCED_CART, "noise", 0.15),
        (FENCED_CART, "time.horizon", 2.0),
        (SWING, "time.horizon", 2.0),
    ],
)
def test_the_lagrangian_changes_as_the_optimal_cost_does(document, key, value):
    def at(share):
        return load_problem(document, {key: value * (1 + share)})

    solution = linearised_solution(at(0))
    with np.errstate(all="ignore"):
        above, below = (steered_lagrangian(compiled(at(share)), solution, quiet_ledger()) for share in (1e-5, -1e-5))
    solved_again = (linearised_solution(at(0.01)).cost - linearised_solution(at(-0.01)).cost) / 0.02
    assert abs(solved_again) > 0.01 * solution.cost
    assert (above - below) / 2e-5 == pytest.approx(solved_again, rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_steps_find_the_minimum_of_a_random_quadratic(seed):
    rng = np.random.default_rng(seed)
    root, best = np.eye(3) + 0.3 * rng.standard_normal((3, 3)), rng.uniform(0.2, 0.8, 3)

    def tangent(point):
        residual = root @ (point - best)
        return Tangent(point=point, value=0.5 * float(residual @ residual), gradient=root.T @ residual)

    region = TrustRegion(tangent(rng.uniform(0, 1, 3)))
    for _ in range(30):
        point = region.proposal()
        if region.predicted_reduction(point) < 1e-12:
            break
        region.learn(tangent(point))
    assert region.centre.value < 1e-6
