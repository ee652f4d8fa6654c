"""What the panels show, read back from matplotlib's objects."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet

from covctl_cli.plots.ellipse import ellipse
from covctl_cli.plots.figures import sheets_of
from covctl_cli.plots.selection import select
from covctl_cli.plots.style import house_style
from tests.plots.simulated import drifting_run


@pytest.fixture(autouse=True)
def styled():
    with house_style(""):
        yield


def sheet_of(run, name, states=None):
    sheets = sheets_of(run.problem, run.solution, select(run.problem, states))
    return next(sheet for title, sheet in sheets if title == name)


def is_shaded(panel, point):
    areas = [artist for artist in panel.collections if isinstance(artist, ContourSet) and artist.filled]
    return any(path.contains_point(point) for area in areas for path in area.get_paths())


def keep(*texts, **more):
    return {"constraints": [{"keep": text, "risk": 0.05, **more} for text in texts]}


@pytest.mark.parametrize(
    ("sections", "named", "plane", "shown"),
    [
        ({}, None, (0, 1), (0, 1, 2, 3)),
        ({"target": {"states": ["b", "d"], "mean": [1, 1], "std": [1, 1]}}, None, (1, 3), (0, 1, 2, 3)),
        (keep("a <= 9", "c^2 + d^2 >= 0.01"), None, (2, 3), (0, 1, 2, 3)),
        ({"definitions": {"gap": "d - b"}, **keep("gap <= 1 + u")}, None, (1, 3), (0, 1, 2, 3)),
        (keep("c <= 9"), None, (0, 2), (0, 1, 2, 3)),
        ({}, ["d", "a"], (3, 0), (0, 1, 2, 3)),
        ({}, ["c"], (2, 0), (0, 1, 2, 3)),
        ({}, ["d", "a", "b"], (3, 0), (3, 0, 1)),
    ],
)
def test_the_choice_of_states(sections, named, plane, shown):
    selection = select(drifting_run("abcd", **sections).problem, named)
    assert (selection.plane, selection.states) == (plane, shown)


def test_ellipse_points_are_at_the_stated_mahalanobis_distance_in_any_units():
    random = np.random.default_rng(1)
    for _ in range(50):
        root = np.tril(random.normal(size=(2, 2)) + 2 * np.eye(2)) * 10 ** random.uniform(-9, 9, (2, 1))
        mean = root @ random.normal(size=2)
        distances = np.linalg.norm(np.linalg.solve(root, ellipse(mean, root @ root.T, 3) - mean[:, None]), axis=0)
        assert distances == pytest.approx(3, rel=1e-6)


def test_the_band_is_three_sampled_deviations_wide():
    run = drifting_run()
    outline = sheet_of(run, "states").legend["mean ± 3σ"].get_paths()[0].vertices
    ends = run.solution.samples.terminal[:, -1]
    at_end = outline[outline[:, 0] == 1, 1]
    assert [at_end.min(), at_end.max()] == pytest.approx(ends.mean() + ends.std(ddof=1) * np.array([-3, 3]))


def test_a_tiny_spread_fills_the_deviation_panels():
    run = drifting_run(start=7e6, travel=2e4, spread=1.0)
    assert 6 < np.ptp(sheet_of(run, "deviations").panels[0].get_ylim()) < 10
    assert 3 < np.ptp(sheet_of(run, "phase").panels[1].get_xlim()) < 8


def test_a_gain_that_is_small_only_by_its_unit_is_magnified_and_says_so():
    run, unit = drifting_run(), np.array([1e4, 1])
    gains, samples = run.policy.K / unit, run.solution.samples
    samples = replace(samples, covariance=samples.covariance * np.outer(unit, unit))
    solution = replace(run.solution, policy=replace(run.policy, K=gains), samples=samples)
    legend = sheet_of(replace(run, solution=solution), "gains").legend
    assert list(legend) == ["x, gain × 10⁴", "y"]
    assert legend["x, gain × 10⁴"].get_ydata()[::2] == pytest.approx(1e4 * gains[:, 0, 0])


def test_one_runaway_path_does_not_flatten_the_rest():
    run = drifting_run()
    paths = run.solution.samples.paths.copy()
    paths[0] *= np.logspace(0, 80, 21)[:, None]
    run = replace(run, solution=replace(run.solution, samples=replace(run.solution.samples, paths=paths)))
    assert np.ptp(sheet_of(run, "states").panels[0].get_ylim()) < 12


def test_an_obstacle_is_shaded_and_round():
    sheet = sheet_of(drifting_run(**keep("(x - 0.8)^2 + (y - 0.2)^2 >= 0.04")), "phase")
    panel = sheet.panels[0]
    for point in np.random.default_rng(2).uniform(0, 1, (200, 2)):
        distance = np.hypot(*(point - [0.8, 0.2]))
        if abs(distance - 0.2) > 0.005:
            assert is_shaded(panel, point) == (distance < 0.2)
    assert np.ptp(panel.get_xlim()) / sheet.panel_width == pytest.approx(np.ptp(panel.get_ylim()) / sheet.panel_height)


def test_a_moving_obstacle_is_cut_where_it_is_nearest():
    sheet = sheet_of(drifting_run(spread=0.02, **keep("(x - 1.3 + t)^2 + (y - 0.3 - t)^2 >= 0.01")), "phase")
    assert "forbidden at t = 0.65" in sheet.legend
    assert is_shaded(sheet.panels[0], (0.65, 0.95))


def test_a_bound_on_one_variable_is_shaded_over_its_window_only():
    run = drifting_run(**keep("y <= 1.2 + t/2", "u >= -0.1", during=[0.2, 0.6]))
    x, y = sheet_of(run, "states").panels
    assert [is_shaded(y, (t, 1.38)) for t in (0.1, 0.25, 0.5, 0.8)] == [False, True, False, False]
    assert not is_shaded(x, (0.25, 1.38))
    u = sheet_of(run, "controls").panels[0]
    assert [is_shaded(u, point) for point in [(0.4, -0.11), (0.4, -0.09), (0.9, -0.11)]] == [True, False, False]


def test_a_near_limit_is_in_view_and_a_far_one_does_not_flatten_the_controls():
    low, high = sheet_of(drifting_run(limits={"u": [-0.25, 1000]}), "controls").panels[0].get_ylim()
    assert low < -0.25 and high < 1


def test_rates_are_drawn_in_percent_against_the_risk():
    run = drifting_run(**keep("x <= 1"), limits={"u": [-0.05, 0.05]})
    samples, risks = run.solution.samples, sheet_of(run, "risks")
    assert risks.legend["sampled rate"].get_ydata()[-1] == pytest.approx(100 * np.mean(samples.terminal[:, 0] > 1))
    assert risks.legend["allowed risk"].get_ydata() == pytest.approx([5, 5])
    drawn = sheet_of(run, "saturation").panels[0].lines[0].get_ydata()
    assert drawn.max() == pytest.approx(100 * samples.saturation.max()) != 0


@pytest.mark.parametrize(("n", "m"), [(1, 1), (5, 2), (12, 4), (26, 3)])
def test_labels_stay_on_the_page_and_off_other_panels(tmp_path, n, m):
    states, controls = [f"angular_velocity_{i}" for i in range(n)], [f"torque_{j}" for j in range(m)]
    run = drifting_run(states, controls, start=-12345.0, spread=1e-4, travel=1e-3)
    for name, sheet in sheets_of(run.problem, run.solution, select(run.problem, None)):
        sheet.figure.savefig = lambda file, **options: file.touch()  # the layout is all that counts here
        sheet.save(tmp_path / "figure.png")
        renderer = FigureCanvasAgg(sheet.figure).get_renderer()
        boxes = [artist.get_tightbbox(renderer).padded(-1.5) for artist in sheet.figure.axes + sheet.figure.legends]
        page = sheet.figure.bbox
        assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes), name
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2)), name
