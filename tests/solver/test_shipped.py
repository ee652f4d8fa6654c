"""Every shipped problem is solved with no options at its recorded cost, and some are confirmed to the tolerance."""

import json

import pytest

from covctl_cli import solve
from tests.solver.plants import SHIPPED, shipped
from tests.solver.reference import assert_confirmed_closely

RECORDED = json.loads((SHIPPED.parent / "benchmarks" / "recorded_costs.json").read_text(encoding="utf-8"))
CONFIRMED = {"unicycle": 1, "corridor": 1, "fishery": 2, "landing": 1}  # with the substeps of the separate simulation
SLOW = {*CONFIRMED, "arm_three_link", "corrections", "entry", "landing_6dof", "least_fuel_landing", "light_dark"}
SLOW |= {"obstacle", "quadrotor", "quadrotor_obstacles", "scalar", "tanks"}
NAMES = sorted(file.stem for file in SHIPPED.glob("*.yaml"))


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) if n in SLOW else n for n in NAMES])
def test_it_is_solved_at_its_recorded_cost(name):
    run = solve(shipped(name))
    assert run.solved, run.message
    slack = (0.02 if name == "scalar" else 0.01) * abs(RECORDED[name])
    assert run.cost == pytest.approx(RECORDED[name], abs=slack + run.solution.check.cost.sampling_error)
    if name in CONFIRMED:
        assert_confirmed_closely(run, CONFIRMED[name])
