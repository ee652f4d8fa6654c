"""What moves in the animation, against the run's own samples; and that any run gives a GIF."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from PIL import Image, ImageSequence

from covctl_cli import plot
from covctl_cli.plots import film
from covctl_cli.plots.animation import film_of
from tests.fixtures import FORMAT_1
from tests.plots.simulated import drifting_run, mission_run
from tests.plots.test_figures import scattering, spoiled

pytestmark = pytest.mark.filterwarnings("error")


def scene(run, plane=(0, 1)):
    """From a time and a kind of artist to those that are then shown."""
    shown = film_of(run.problem, run.solution, plane)
    return lambda time, kind: [each for each in shown.scene(time / run.problem.horizon) if isinstance(each, kind)]


def test_the_dots_are_the_saved_paths_and_the_ellipse_is_the_sampled_spread_also_on_an_uneven_grid():
    run = drifting_run("xyz", time={"grid": [0, 0.1, 0.5, 1], "scheme": "euler"})
    at, samples = scene(run, (2, 0)), run.solution.samples
    paths, nominal = samples.paths[..., [2, 0]], run.policy.x_ref[:, [2, 0]]
    for k, time in enumerate(run.problem.times):
        far, near = at(time, PathCollection)
        np.testing.assert_allclose(far.get_offsets(), paths[:, k])
        np.testing.assert_allclose(near.get_offsets(), paths[:, k] - nominal[k])
        outline = at(time, Polygon)[0].get_xy() - samples.mean[k, [2, 0]]
        precision = np.linalg.inv(samples.covariance[k][np.ix_([2, 0], [2, 0])])
        np.testing.assert_allclose(np.einsum("pi,ij,pj->p", outline, precision, outline), 9)
    np.testing.assert_allclose(at(0.2, PathCollection)[0].get_offsets(), 0.75 * paths[:, 1] + 0.25 * paths[:, 2])


def test_a_lone_state_moves_against_time():
    run = drifting_run(["x"])
    time, x = scene(run)(0.5, PathCollection)[0].get_offsets().T
    np.testing.assert_allclose([time, x], [[0.5] * 30, run.solution.samples.paths[:, 10, 0]])


def test_an_impulse_is_a_jump_and_not_a_glide():
    run = drifting_run(impulses={"at": [0.5], "jump": {"y": 0.25}})
    at = scene(run)
    before, after = (at(time, PathCollection)[0].get_offsets().copy() for time in (0.5, 0.5 + 1e-9))
    np.testing.assert_allclose(after - before, [[0, 0.25]] * 30, atol=1e-6)


def test_an_obstacle_moves_and_shows_only_while_it_applies():
    keep = {"keep": "(x - t)^2 + (y - 0.6)^2 >= 0.01", "risk": 0.1, "during": [0.2, 0.8]}
    at = scene(drifting_run(constraints=[keep]))
    assert not at(0.1, ContourSet) and not at(0.9, ContourSet)
    for time in (0.3, 0.7):
        edge = at(time, ContourSet)[-1].get_paths()[0].vertices
        np.testing.assert_allclose(np.hypot(*(edge - [time, 0.6]).T), 0.1, rtol=0.02)


def test_the_close_up_shows_the_next_target():
    at = scene(drifting_run(waypoints=[{"at": 0.5, "mean": [0.5, 0.5], "std": [0.08, 0.08]}]))
    for time, deviation in ((0.2, 0.08), (0.5, 0.08), (0.6, 0.05), (1, 0.05)):
        (outline,) = at(time, Line2D)
        assert outline.get_xdata().max() == pytest.approx(3 * deviation)


def test_the_command_animates_a_run_of_format_1(covctl):
    assert covctl("plot", FORMAT_1, "--animate", "-o", "out").stdout.split() == [str(Path("out/steering.gif"))]
    with Image.open("out/steering.gif") as gif:
        assert gif.info["loop"] == 0
        frames = [np.asarray(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    assert len(frames) == 81 and (frames[0] != frames[40]).mean() > 0.01 and frames[0][0, 0] == 255
    assert Path("out/steering.gif").stat().st_size < 1e6
    assert "GIF" in covctl("plot", FORMAT_1, "--animate", "--format", "pdf", "-o", "no", status=2).stderr
    assert "not a state" in covctl("plot", FORMAT_1, "--animate", "--states", "nope", "-o", "no", status=2).stderr
    assert not Path("no").exists()


def failed(run, spoil):
    policy = spoiled(run.policy, spoil, keep=("t", "lower", "upper", "norm_limits", "filter"))
    samples = spoiled(run.solution.samples, spoil)
    return replace(run, solution=replace(run.solution, status="diverged", policy=policy, samples=samples))


def without_paths(run):
    samples = run.solution.samples
    samples = replace(samples, paths=samples.paths[:0], controls=samples.controls[:0])
    return replace(run, solution=replace(run.solution, status="interrupted", samples=samples))


RUNS = {
    "mission": mission_run,
    "no target": lambda: drifting_run(target=None),
    "no spread": lambda: failed(drifting_run(), lambda values: values * 0),
    "wild": lambda: failed(mission_run(), scattering()),
    "wild, one state": lambda: failed(drifting_run(["x"]), scattering()),
    "not a number": lambda: failed(drifting_run(), lambda values: values * np.nan),
    "huge": lambda: failed(drifting_run(), lambda values: values * 1e140),
    "no paths": lambda: without_paths(drifting_run(time={"horizon": 1, "steps": 1, "scheme": "discrete"})),
    "no paths, one state": lambda: without_paths(drifting_run(["x"], impulses={"at": [0], "jump": {"x": "u"}})),
}


@pytest.mark.parametrize("name", RUNS)
def test_any_run_is_animated_and_a_failed_one_is_marked(tmp_path, monkeypatch, name):
    monkeypatch.setattr(film, "_FRAMES", 5)
    run = RUNS[name]()
    with Image.open(*plot(run, tmp_path, animate=True)) as gif:
        red, green, _ = np.asarray(gif.convert("RGB"), dtype=int)[:16].T
        assert gif.n_frames > 1
    assert run.solved or (red - green > 80).sum() > 50
