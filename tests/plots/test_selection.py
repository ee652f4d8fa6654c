"""Which states the figures show, and on what scale."""

import pytest

from covctl_cli import save_run
from covctl_cli.plots.phase import has_one_scale
from covctl_cli.plots.scales import View
from covctl_cli.plots.selection import select
from tests.fixtures import chain_problem, made_up_run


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


def vector_problem():
    start = {"mean": {"q": 0}, "std": {"q": 1}}
    return chain_problem(states={"q": 4}, dynamics={"q": "u0*q"}, diffusion=None, initial=start, target=None)


def test_a_slice_names_its_components():
    assert select(vector_problem(), ["q[1:4]"]).states == (1, 2, 3)
    assert select(vector_problem(), ["q[-1]", "q[0]"]).plane == (3, 0)


@pytest.mark.parametrize("name", ["q[4]", "q[2:2]", "q[::0]", "q[0, 1]", "q[0"])
def test_a_place_that_a_vector_lacks_is_refused_by_its_whole_name(covctl, name):
    save_run(made_up_run(vector_problem()), "run", plots=False)
    assert f"'{name}' is not a state" in covctl("plot", "run", "--states", f"q[3], {name}", status=2).stderr
