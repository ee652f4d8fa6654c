"""The figures of sensors, waypoints, impulses and the cost."""

from dataclasses import replace

import numpy as np
import pytest

from covctl_cli.plots import SweepPoint, draw_run
from covctl_cli.plots.selection import select
from covctl_cli.plots.sweep import sweep_sheet
from covctl_cli.plots.tracks import tracks_of
from covctl_cli.solver.solution import Tracking
from tests.plots.simulated import drifting_run, mission_run
from tests.plots.test_content import is_shaded, sheet_of, styled  # noqa: F401
from tests.plots.test_figures import ALWAYS, scattering, spoiled, texts_in

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def run():
    return mission_run()


def test_a_jump_is_drawn_upright_and_its_control_as_stems(run):
    t, vy = sheet_of(run, "states").panels[3].lines[0].get_data()
    assert np.diff(vy[t == 1]) == pytest.approx([-0.2]) and np.ptp(vy[t == 1.2]) == 0
    stems = sheet_of(run, "controls").legend["nominal impulse"]
    assert stems.get_xydata().tolist() == [[0, 0.4], [1, -0.2]] and stems.axes.get_ylabel() == "kick"
    assert sheet_of(run, "gains").panels[2].lines[0].get_xdata().tolist() == [0, 1]


def test_a_limited_norm_has_a_panel(run):
    panel = sheet_of(run, "controls").panels[3]
    assert panel.lines[0].get_ydata() == pytest.approx(np.hypot(0.25, 0.1))
    assert panel.lines[1].get_ydata() == [0.35, 0.35]


def test_a_definitions_band_agrees_with_its_samples(run):
    tracks, ends = tracks_of(run.problem, run.solution)[-2:], run.solution.samples.outputs[:, -2:]
    assert [track.mean[-1] for track in tracks] == pytest.approx(ends.mean(axis=0), abs=2e-4)
    assert [track.deviation[-1] for track in tracks] == pytest.approx(ends.std(axis=0, ddof=1), rel=0.02)


def test_each_target_is_drawn_with_its_own_samples(run):
    outputs, waypoints = run.solution.samples.outputs, sheet_of(run, "waypoints")
    assert [panel.get_title() for panel in waypoints.panels] == ["t = 0.6", "t = 1.5"]
    assert waypoints.panels[1].lines[0].get_xydata() == pytest.approx(outputs[:, 1:3])
    assert sheet_of(run, "terminal").legend["samples"].get_xydata() == pytest.approx(outputs[:, 3:])
    assert sheet_of(run, "states").legend["waypoint or target mean"].get_xydata().tolist() == [[0.6, 0.3]]


def test_targeted_definitions_span_the_phase_plane_and_constraints_on_them_are_shaded():
    run = mission_run(constraints=[{"keep": ["range <= 2.6", "bearing >= 0.7"], "risk": 0.1}])
    sheet = sheet_of(run, "phase")
    assert (sheet.panels[0].get_xlabel(), sheet.panels[0].get_ylabel()) == ("range", "bearing")
    assert np.ptp(sheet.legend["target, 1σ"].get_xydata(), axis=0) == pytest.approx([0.2, 0.1])
    assert [is_shaded(sheet.panels[0], point) for point in [(2.7, 0.8), (2, 0.68), (2, 0.8)]] == [True, True, False]
    assert [is_shaded(sheet_of(run, "states").panels[5], (1, value)) for value in (2.5, 2.7)] == [False, True]
    assert select(run.problem, ["bearing", "x"]).plane == (9, 0)


def test_the_estimation_error_stands_beside_the_spread_and_the_belief(run):
    samples, belief = run.solution.samples, np.sqrt(run.policy.filter.P[:, 0, 0])
    spread, error, believed = (line.get_ydata() for line in sheet_of(run, "estimation").panels[0].lines)
    assert spread[-1] == pytest.approx(samples.terminal[:, 0].std(ddof=1))
    assert error**2 == pytest.approx(samples.error_mean[:, 0] ** 2 + samples.error_covariance[:, 0, 0])
    assert believed == pytest.approx(belief)
    band = sheet_of(run, "estimation_errors").panels[0].collections[-1].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(3 * belief.max())


def test_the_cost_figure_marks_the_figure_that_was_minimised(run):
    sheet = sheet_of(run, "cost")
    (minimised,) = (line for label, line in sheet.legend.items() if label.endswith("minimised"))
    shares, edges, _ = sheet.panels[0].patches[0].get_data()
    assert minimised.get_xdata()[0] == run.objective
    assert shares[edges[1:] <= run.objective].sum() == pytest.approx(95, abs=2)
    assert sweep_sheet([SweepPoint("a", {"b": "1"}, 2.0, True, 0.99)]).panels[0].get_ylabel() == "cost, 99% quantile"


def test_with_no_target_the_terminal_figure_shows_where_the_states_end():
    run = drifting_run(target=None)
    assert list(sheet_of(run, "terminal").legend) == ["samples", "reached, 1σ and 3σ"]
    assert [panel.get_ylabel() for panel in sheet_of(run, "convergence").panels] == ["cost", "sampled paths"]


def test_a_lost_mission_is_drawn_whatever_its_numbers_and_is_marked(run, tmp_path):
    scattered = scattering()
    policy = spoiled(run.policy, scattered, keep=("t", "lower", "upper", "norm_limits", "filter"))
    solution = replace(
        run.solution,
        policy=replace(policy, filter=spoiled(policy.filter, scattered)),
        samples=spoiled(run.solution.samples, scattered),
        check=replace(run.solution.check, tracking=Tracking(np.ones(5), np.ones(5), np.inf, 2, 1.0)),
    )
    files = draw_run(replace(run, solution=solution), tmp_path, format="svg", states=["range", "vy", "y"])
    assert {file.stem for file in files} >= ALWAYS | {"waypoints", "estimation", "estimation_errors", "saturation"}
    assert all("The filter loses track of vx" in texts_in(file) for file in files)
