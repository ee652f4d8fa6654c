"""What a C export in single precision is said to lose, against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from covctl_cli import RunError, export, load_problem, save_run
from covctl_cli.runs.rounding import single_precision_loss
from covctl_cli.solver.solution import Filter, Policy
from tests.fixtures import chain_problem, made_up_run
from tests.plots.simulated import simulated_run
from tests.runs.languages import NO_DOUBLE, needs_c, run_c


def holding(radius, horizon=8, **sections):
    """Each step cancels all that the controller sees of the distance from `radius`."""
    document = {
        "states": ["r"],
        "controls": ["u"],
        "dynamics": [f"u*8/{horizon}"],
        "diffusion": {"r": [0.1 * (8 / horizon) ** 0.5]},
        "cost": {"running": "u^2"},
        "time": {"horizon": horizon, "steps": 8, "scheme": "euler"},
        "initial": {"mean": radius, "std": 5},
        "target": {"mean": radius, "std": 0.1},
    }
    problem = load_problem({key: value for key, value in (document | sections).items() if value is not None})
    trusting = Filter(np.ones((8, 1, 1)), np.ones((9, 1, 1)), np.ones(8, int)) if problem.sensors else None
    arrays = np.full((9, 1), radius), np.zeros((8, 1)), -np.ones((8, 1, 1)), problem.lower, problem.upper
    return simulated_run(problem, Policy(problem.times, *arrays, filter=trusting))


def test_an_orbit_radius_is_too_coarse_for_its_target_and_the_user_is_warned(covctl):
    # Floats near 7e6 are 0.5 apart, so this reference is 0.2 off, and each reading is rounded too.
    run = save_run(holding(7e6 + 0.2), "run", plots=False)
    loss = single_precision_loss(run)
    assert loss.matters and (loss.control, loss.output, loss.place, loss.paths) == ("u", "r", "the target", 30)
    assert loss.shift == pytest.approx(np.hypot(0.2, 0.5 / 12**0.5) / 0.1, rel=0.2)
    errors = " ".join(covctl("export", "run", "--to", "c", "--precision", "single").stderr.split())
    assert "warning" in errors.lower() and errors.count(f"{loss.shift:.2g} standard deviations") == 1


@pytest.mark.filterwarnings("error")
def test_the_same_problem_about_a_nearby_origin_loses_nothing_that_matters(covctl):
    losses, run = [], save_run(holding(0.2), "run", plots=False)
    export(run, to="c", precision="single", on_loss=losses.append)
    assert not losses[0].matters and 0 < losses[0].shift < 1e-5 and 0 < losses[0].control_change < 1e-6
    assert "too little to matter" in " ".join(
        covctl("export", "run", "-o", "a.h", "--precision", "single").stderr.split()
    )


@pytest.mark.parametrize(("horizon", "matters"), [(8, False), (8e6 + 1, True)])
def test_a_filter_loses_its_phase_at_a_late_time(horizon, matters):
    run = holding(0, horizon, sensors={"eye": {"measures": "r + sin(1.1*t)", "std": 0.01}})
    assert single_precision_loss(run).matters == matters


def test_without_a_target_the_shift_is_against_the_spread_at_the_end():
    run = holding(7e6 + 0.2, target=None)
    loss, spread = single_precision_loss(run), run.solution.samples.paths[:, -1].std()
    assert loss.place == "the end"
    assert loss.shift * spread == pytest.approx(0.1 * single_precision_loss(holding(7e6 + 0.2)).shift, rel=1e-6)


@needs_c
def test_numbers_beyond_a_float_still_compile_and_an_overflow_is_reported(here):
    run = holding(1e39, name="double", limits={"u": [-1e-60, 1e300]})
    with pytest.warns(UserWarning, match="u is not finite"):
        export(run, "policy.h", precision="single")
    run_c('#include "policy.h"\nint main(void) { return double_lower[0] < 0; }\n', compiler=["cc", *NO_DOUBLE])


@pytest.mark.parametrize("spoil", [lambda paths: paths[:0], lambda paths: paths * np.nan])
def test_a_run_with_no_sound_path_says_that_nothing_was_measured(here, spoil):
    run = holding(0)
    samples = run.solution.samples
    samples = replace(samples, paths=spoil(samples.paths), controls=spoil(samples.controls))
    with pytest.warns(UserWarning, match="no finite path"):
        export(replace(run, solution=replace(run.solution, samples=samples)), to="c", precision="single")


@pytest.mark.parametrize(("to", "precision", "words"), [("python", "single", "only a C"), ("c", "half", "'half'")])
def test_another_language_or_precision_is_refused(here, to, precision, words):
    with pytest.raises(RunError, match=words):
        export(made_up_run(chain_problem()), to=to, precision=precision)
    assert not list(Path().iterdir())
