"""Which states the figures show, and on what scale."""

import pytest

from covctl_cli.plots.phase import has_one_scale
from covctl_cli.plots.scales import View
from tests.fixtures import chain_problem


@pytest.mark.parametrize(
    ("keep", "alike"),
    [
        ("(x0 - 1)^2 + x1^2 >= 1", True),
        ("distance >= 1", True),
        ("exp(-x0)*x1^2 <= 5", False),
        (["x0 >= 0", "x1 <= 5"], False),
    ],
)
def test_only_states_that_a_constraint_adds_up_get_one_scale(keep, alike):
    problem = chain_problem(definitions={"distance": "norm(x0, x1)"}, constraints=[{"keep": keep, "risk": 0.1}])
    assert has_one_scale(problem, (0, 1), View(0, 1), View(0, 3)) == alike
