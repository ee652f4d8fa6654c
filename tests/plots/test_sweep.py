from math import inf, nan

import numpy as np
import pytest

from covctl_cli.plots import SweepPoint, draw_sweep
from covctl_cli.plots.sweep import sweep_sheet

pytestmark = pytest.mark.filterwarnings("error")


def marked(panel, marker):
    return [tuple(point) for line in panel.lines if line.get_marker() == marker for point in line.get_xydata()]


def test_numbers_are_sorted_and_unsolved_cases_are_marked_off_the_line():
    costs = {"10": (4.0, True), "2": (2.0, True), "5": (3.0, False), "7": (nan, False), "1e0": (1.0, True)}
    panel = sweep_sheet([SweepPoint("p", {"mass": mass}, *result) for mass, result in costs.items()]).panels[0]
    np.testing.assert_array_equal(marked(panel, "o"), [(1, 1), (2, 2), (5, nan), (7, nan), (10, 4)])
    assert marked(panel, "x") == [(5, 3)]
    assert [x for x, _ in marked(panel, "^")] == [7]


def test_a_grid_has_a_panel_for_each_problem_and_a_line_for_each_word():
    cases = [
        SweepPoint(problem, {"match": match, "alpha": alpha, "seed": "1"}, 1.0, True)
        for problem in ("cart", "arm")
        for match in ("equal", "at_most", "other")
        for alpha in ("0.1", "0.2")
    ]
    sheet = sweep_sheet(cases)
    assert [(panel.get_title(), panel.get_xlabel()) for panel in sheet.panels] == [("cart", "alpha"), ("arm", "alpha")]
    assert list(sheet.legend) == ["match = equal", "match = at_most", "match = other"]


def test_with_nothing_varied_the_problems_are_along_x():
    panel = sweep_sheet([SweepPoint("cart", {}, 1.0, True), SweepPoint("arm", {}, 2.0, True)]).panels[0]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["cart", "arm"]
    assert marked(panel, "o") == [(0, 1), (1, 2)]


def test_any_cases_are_drawn(tmp_path):
    random = np.random.default_rng(3)
    pools = [["1", "2", "1.0", "-3"], ["1e-9", "1e-3", "1"], ["pi/4", "$\\x{$", "[1, 2]", "nan", "", "θ" * 90, "a\nb"]]
    for trial in range(12):
        keys = {key: pools[random.integers(3)] for key in ["_a", "$b^$", "c"][: trial % 4]}
        cases = [
            SweepPoint(
                str(random.choice(["p", "$q_$"])),
                {key: str(random.choice(pool)) for key, pool in keys.items() if random.random() < 0.97},
                random.choice([nan, inf, -1.0, 0.0, 1e-5, 1.0, 1e300]),
                random.random() < 0.7,
            )
            for _ in range(trial * 2)
        ]
        assert draw_sweep(cases, tmp_path / f"{trial}.svg").read_text("utf-8").rstrip().endswith("</svg>")


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(ValueError, match="png, svg, pdf"):
        draw_sweep([], tmp_path / "cost.bmp")
