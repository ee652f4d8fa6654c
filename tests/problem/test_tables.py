"""Tables pass through their points, never overshoot, and have a continuous slope."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from covctl_cli.problem import beyond_tables, dump_problem, evaluate, unused_names
from covctl_cli.problem.formulas.interpolation import LookupTable
from tests.problem.examples import CLEAN, assert_one_report, content, edited

TABLES = """\
tables:
  lift: {x: [0, 1, 3], values: [1, 3, 4]}
  map: {x: [0, 1], y: [0, 1, 2], values: [[0, 1, 2], [5, 7, 9]]}
"""
TEXT = edited(("u/mass", "lift(theta)*map(omega, u)/mass")) + TABLES


def random_table(random, inputs):
    axes = tuple(np.cumsum(10 ** random.uniform(-1, 1, random.integers(2, 7))) for _ in range(inputs))
    values = random.normal(size=tuple(map(len, axes)))
    return LookupTable("f", axes, [values, values.round(), np.exp(3 * values).cumsum(0).cumsum(-1)][random.integers(3)])


def test_one_input_gives_scipys_monotone_cubic_and_its_tangents_beyond():
    random = np.random.default_rng(0)
    for table in (random_table(random, 1) for _ in range(100)):
        (axis,), x = table.axes, random.uniform(-5, table.axes[0][-1] + 5, 200)
        cubic, inside = PchipInterpolator(axis, table.values), x.clip(axis[0], axis[-1])
        scale = abs(table.values).max()
        np.testing.assert_allclose(table(x), cubic(inside) + (x - inside) * cubic(inside, 1), 1e-10, 1e-11 * scale)


def test_two_inputs_pass_through_the_points_and_stay_within_each_cells_corners():
    random, shares = np.random.default_rng(1), np.linspace(0, 1, 15)
    for table in (random_table(random, 2) for _ in range(60)):
        (x, y), slack = table.axes, 1e-11 * abs(table.values).max()
        np.testing.assert_allclose(table(x[:, None], y), table.values, atol=slack)
        for i, j in np.ndindex(len(x) - 1, len(y) - 1):
            patch = table(x[i] + (x[i + 1] - x[i]) * shares[:, None], y[j] + (y[j + 1] - y[j]) * shares)
            corners = table.values[i : i + 2, j : j + 2]
            assert corners.min() - slack <= patch.min() and patch.max() <= corners.max() + slack


def test_the_slope_is_continuous_across_every_line_of_the_grid():
    random, step = np.random.default_rng(2), 1e-7
    for table in (random_table(random, 2) for _ in range(50)):
        (x, y), anywhere = table.axes, random.uniform(-2, 20, (9, 1))
        for values in (
            [table(x + d, anywhere) for d in (-step, 0, step)],
            [table(anywhere, y + d) for d in (-step, 0, step)],
        ):
            assert abs(np.diff(values, 2, axis=0)).max() / step < 1e-3 * max(
                abs(values[1]).max(), abs(table.values).max()
            )


def test_two_inputs_reproduce_a_bilinear_function_and_follow_a_smooth_one():
    x, y = np.array([0.0, 1, 3, 4]), np.array([1.0, 2, 5])
    a, b = np.random.default_rng(3).uniform(-1, 6, (2, 200))
    np.testing.assert_allclose(
        LookupTable("f", (x, y), np.outer(x + 1, 2 * y) - y)(a, b), (a + 1) * 2 * b - b, atol=1e-12
    )
    fine = np.linspace(-1, 6, 60)
    assert abs(LookupTable("f", (fine, fine), np.sin(fine[:, None] + fine / 2))(a, b) - np.sin(a + b / 2)).max() < 3e-3


def test_tables_in_a_problem(load):
    problem = load(TEXT, ["mass=sum(lift([0, 1])) + map(1, 2)", "map.x=[0, alpha/0.04]"])
    assert problem.parameters["mass"] == 13
    point = problem.parameters | {"theta": 3, "omega": 0, "u": 1.5}
    assert evaluate(problem.drift[1], point, problem.definitions) == pytest.approx(4 * np.sin(3) + 4 * 1.5 / 13)
    assert content(load(dump_problem(problem))) == content(problem)
    assert unused_names(load(CLEAN + TABLES, ["mass=map(1, 1)"])) == ["the table 'lift' is never used"]


def test_a_table_can_hold_its_last_value(load):
    problem = load(dump_problem(load(TEXT, ["map.outside=hold", "cost.running=map(theta, u)"])))
    assert evaluate(problem.running_cost, {"theta": np.array([-1, 9, 9]), "u": np.array([1, 9, -9])}).tolist() == [
        1,
        9,
        5,
    ]


def test_a_list_of_points_makes_a_table_of_two_inputs(load):
    points = {"x": [1, 0, 0, 1, 1, 0], "y": [0, 0, 2, 2, 1, 1], "values": [5, 0, 2, 9, 7, 1]}
    assert load(TEXT, {"map": points}).tables == load(TEXT).tables


def test_paths_beyond_a_table_earn_a_warning(load):
    def warnings(*overrides):
        return beyond_tables(load(TEXT, ["time.steps=2", "constraints=null", *overrides]), states, controls)

    states, controls = np.full((4, 3, 2), 0.5), np.ones((4, 2, 1))
    states[3] = np.nan  # a path that diverged
    assert warnings() == []
    states[0, 1, 0], states[1, 2, 0], controls[2, 0, 0] = -2, 3.5, 7
    lift, other = warnings()
    assert lift.startswith(
        "2 of 4 sampled paths leave the table 'lift', which spans 0 to 3: its input goes down to -2 and up to 3.5"
    )
    assert "1 of 4" in other and "its input y goes up to 7" in other
    assert warnings("lift.outside=hold", "dynamics.omega=lift(theta)") == []
    assert warnings("gravity=lift(theta)", "dynamics.omega=if(abs(theta) < 1, gravity, 0)") == []
    assert "1 of 4" in warnings("dynamics.omega=0", "cost.terminal=lift(theta)")[0]


FAULTS = [
    ("[1, 3, 4]", "[1, 3]", 34, "'x' is a vector of 3, but 'values' is a vector of 2", "each point"),
    ("[0, 1, 3]", "[0, 1, 1]", 34, "x = 1 has two values: 3, and 4", "one value"),
    ("[0, 1, 3], values: [1, 3, 4]", "[0], values: [1]", 34, "only one value", "two points"),
    ("[0, 1, 3], values: [1, 3, 4]", "[0, 1e-300], values: [0, 1e300]", 34, "range of a float", "units"),
    (", values: [1, 3, 4]", "", 34, "values: this is missing", "add it"),
    ("[1, 3, 4]", "[1, 3, theta]", 34, "cannot appear in a constant", "parameters"),
    ("[1, 3, 4]", "[1, 3, lift(0)]", 34, "circle", "without"),
    ("[1, 3, 4]", "[1, 3, 4], outside: clamp", 34, "unknown choice", "hold"),
    ("[[0, 1, 2], [5, 7, 9]]", "[[0, 5], [1, 7], [2, 9]]", 35, "a 3 by 2 matrix, but 'x' is a vector of 2", "swap"),
    ("  map:", "  sin: {x: [0, 1], values: [0, 1]}\n  map:", 35, "it is a function", "another name"),
    ("lift(theta)", "lift", 12, "needs its inputs", "lift(x)"),
    ("lift(theta)", "lift(theta, u)", 12, "takes 1 input, not 2", "lift(x)"),
    ("lift(theta)", "lfit(theta)", 12, "unknown function", "'lift'"),
]


@pytest.mark.parametrize(("old", "new", "line", "cause", "fix"), FAULTS, ids=[fault[3] for fault in FAULTS])
def test_one_fault_gives_one_report(refusal, old, new, line, cause, fix):
    assert_one_report(refusal(edited((old, new), text=TEXT)), line, cause, fix)
