"""The figures that the interior point's filter compares, against their definition in NumPy."""

import numpy as np
import pytest

from covctl_cli import load_problem
from covctl_cli.model.grid import grid_of
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.nominal.trials import allocate_trials, measure_rollout
from tests.solver.plants import FENCED_CART
from tests.solver.stages import compiled


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("penalty", [None, 0.7], ids=["held", "elastic"])
def test_a_rollout_is_measured_by_its_gaps_misses_and_rows(penalty, nonlinear, seed):
    rng, plant = np.random.default_rng(seed), compiled(load_problem(FENCED_CART, {"top": 0.5, "wall": 0.5}))
    workspace, steps, count = Workspace(plant, grid_of(plant.problem)), plant.problem.steps, plant.inequalities.count
    rollout = workspace.connect(Reference(x=rng.standard_normal((steps + 1, 2)), u=rng.standard_normal((steps, 1))))
    margins, constraint_sizes, slack, slack_step = rng.uniform(0.1, 1, (4, count))
    state_sizes, miss_sizes = rng.uniform(0.1, 1, (2, 2))
    trials = allocate_trials(plant, margins, constraint_sizes, 0.9, penalty)
    trials.slack[:], trials.slack_step[:], trials.figures.barrier = slack, slack_step, 0.3
    trials.state_sizes[:], trials.miss_sizes[:], workspace.rollouts.alpha[:] = state_sizes, miss_sizes, 0.5
    assert measure_rollout(workspace.passes, trials, 0, nonlinear)

    room, linear = -(rollout.c[plant.inequalities.applies > 0] + margins), slack + 0.5 * slack_step
    wanted = np.where(room > 0.1 * slack, room, linear) if nonlinear else np.maximum(room, linear)
    miss, gaps = plant.targets.miss(rollout.y), np.abs(workspace.E.gap[:, :2] / state_sizes).sum()
    defects = (
        gaps
        + np.abs((wanted - room) / constraint_sizes).sum() / steps
        + np.abs(miss / miss_sizes).sum() * (not penalty)
    )
    merit = rollout.cost + 0.5 * (penalty or 0) * miss @ miss - 0.3 * np.log(wanted).sum()
    np.testing.assert_allclose(trials.trial_slack, wanted)
    assert (trials.figures.infeasibility, trials.figures.merit) == pytest.approx((defects, merit))
