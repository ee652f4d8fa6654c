import numpy as np
import pytest

from covctl_cli import RunError
from covctl_cli.problem import with_overrides
from covctl_cli.runs.reuse import on_plant, policy_for
from tests.fixtures import chain_problem, made_up_run

RUN = made_up_run(chain_problem(limits={"u0": [-0.1, 0.1]}))


def test_names_in_another_order_give_the_same_controls():
    policy = policy_for(chain_problem(states=["x2", "x0", "x1"], controls=["u1", "u0"]), RUN)
    np.testing.assert_allclose(policy(3, [30, 10, 20]), RUN.policy(3, [10, 20, 30])[::-1])


@pytest.mark.parametrize(
    ("sizes", "message"),
    [((2, 2), "states are x0, x1, x2, and the problem's are x0, x1"), ((3, 1), "controls are u0, u1, and the")],
)
def test_other_names_are_refused(sizes, message):
    with pytest.raises(RunError, match=message):
        policy_for(chain_problem(*sizes), RUN)


def test_a_changed_plant_brings_its_own_limits():
    policy = on_plant(chain_problem(limits={"u1": [5, 6]}), RUN).policy
    assert (policy.lower.tolist(), policy.upper.tolist()) == ([-np.inf, 5], [np.inf, 6])


@pytest.mark.parametrize("time", [{"horizon": 1.5, "steps": 6}, {"horizon": 3, "steps": 5}])
def test_a_changed_plant_must_keep_the_time_grid(time):
    with pytest.raises(RunError, match="only its own time grid"):
        on_plant(chain_problem(time=time), RUN)


def test_a_changed_plant_gets_no_value_that_nobody_chose():
    free = made_up_run(chain_problem(parameters={"p": {"min": 1, "max": 2}, "q": 1}))
    assert on_plant(with_overrides(free.problem, {"q": 2}), free).plant.parameters == {"p": 1.25, "q": 2}
    for name in "pq":
        with pytest.raises(RunError, match=f"give '{name}' a number"):
            on_plant(with_overrides(free.problem, {name: {"min": 0, "max": 8}}), free)
