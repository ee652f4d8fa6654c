"""Sensors, uncertain parameters, waypoints, impulses and the other parts of a mission."""

from random import Random

import numpy as np
import pytest

from covctl_cli.problem import dump_problem, evaluate, format_expression, unused_names, with_overrides
from covctl_cli.problem.definition import NormLimit, Sensor
from covctl_cli.problem.formulas.expression import ZERO, Name
from tests.problem.examples import CLEAN, MISSION, assert_one_report, content, edited

GRID = "grid: [0, 0.5, 1, 2, 2.5, T]"
SENSORS = MISSION[MISSION.index("sensors:") : MISSION.index("cost: {")]
MASS = "{mean: 1.5, std: 0.1}"


def mission(*changes):
    return edited(*changes, text=MISSION)


def texts(expressions):
    return [format_expression(each) for each in expressions]


def test_an_uncertain_parameter_is_a_state_that_never_moves(load):
    problem = load(MISSION)
    assert (problem.states, problem.uncertain) == (("x", "v", "mass"), ("mass",))
    assert problem.parameters == {"g": 9.81, "T": 4}
    assert list(problem.definitions) == ["weight", "energy", "push"]
    assert (problem.drift[2], problem.diffusion[2]) == (ZERO, (ZERO,))
    assert problem.initial_mean.tolist() == [0, 0, 1.5]
    np.testing.assert_allclose(problem.initial_covariance, np.diag([0.04, 0.01, 0.01]))
    np.testing.assert_allclose(problem.error_covariance, np.diag([0.01, 0.01, 0.01]))
    values = {"g": 10, "mass": 2, "a": 30, "b": 0}
    assert evaluate(problem.drift[1], values, problem.definitions) == 5
    discrete = load(MISSION, ["time.scheme=discrete"])
    assert (discrete.drift[2], discrete.impulses.jump[2]) == (Name("mass"), ZERO)


def test_a_constant_takes_an_uncertain_parameter_at_its_mean(load):
    problem = load(MISSION, ["limits.a.1=2*weight", "initial.mean.v=weight", "waypoints.1.mean.v=mass"])
    assert (problem.upper[0], problem.initial_mean[1], problem.guess[0, 0]) == (3 * 9.81, 1.5 * 9.81, 1.5 * 9.81)
    np.testing.assert_array_equal(problem.state_guess[3], [0.5, np.nan, np.nan])
    assert [warning.split("'")[1::2] for warning in unused_names(problem)] == [
        ["initial", "mass"],
        ["waypoints", "mass"],
    ]


def test_uncertain_parameters_keep_the_order_of_the_file(load):
    problem = load(
        mission(("  g: 9.81\n", "  bias: {mean: c, std: 0}\n  g: 9.81\n"), ("definitions", "  c: 2\ndefinitions"))
    )
    assert (problem.uncertain, problem.initial_mean.tolist()) == (("bias", "mass"), [0, 0, 2, 1.5])
    assert content(load(dump_problem(problem))) == content(problem)


def test_without_sensors_every_state_is_read_exactly(load):
    problem = load(mission((SENSORS, ""), (", error_std: [0.1, 0.1]", "")))
    assert problem.sensors == (Sensor("x", Name("x"), ZERO, range(5)), Sensor("v", Name("v"), ZERO, range(5)))
    assert problem.error_covariance is None and "sensors" not in problem.document
    assert with_overrides(problem, ["mass=1.7"]).sensors == ()


def test_the_parts_of_a_mission(load):
    problem = load(MISSION)
    assert (problem.times.tolist(), problem.horizon, problem.steps) == ([0, 0.5, 1, 2, 2.5, 4], 4, 5)
    assert [(sensor.name, list(sensor.steps)) for sensor in problem.sensors] == [
        ("range", [1, 3]),
        ("speed", [0, 1, 2, 3, 4]),
    ]
    impulses = problem.impulses
    assert (impulses.steps, texts(impulses.jump), texts([impulses.cost])) == ((0, 2), ["0", "dv", "0"], ["abs(dv)"])
    assert [texts(row) for row in impulses.diffusion] == [["0", "0"], ["0.01*dv", "0.002"], ["0", "0"]]
    named = [([problem.outputs[i] for i in target.states], target.step) for target in problem.targets]
    assert named == [(["energy", "x"], 3), (["v"], 2), (["x", "v"], 5)]
    assert problem.waypoints[1].covariance is None and problem.target.mean is None
    (wall,) = problem.constraints
    assert (wall.text, wall.over, wall.steps) == ("x <= 3 and x >= -1", "path", range(2, 5))
    assert [evaluate(wall.excess, {"x": x}) for x in (-3, 0, 4)] == [2, -1, 1]
    assert [evaluate(face, {"x": 0}) for face in wall.parts] == [-3, -1]
    assert (problem.norm_limits, problem.cost_quantile) == ((NormLimit("engine", (0, 1), 25),), 0.9)
    assert unused_names(problem) == []


def test_what_may_be_left_out(load):
    problem = load(MISSION, ["target=null", "cost=null", "impulses.at=null"])
    assert (problem.target, problem.running_cost, problem.impulses.steps) == (None, ZERO, (0, 1, 2, 3, 4))
    assert content(load(dump_problem(problem))) == content(problem)


def test_a_list_of_one_inequality_is_a_plain_constraint(load):
    assert dump_problem(load(edited(("omega <= 5", "[omega <= 5]\n    over: step")))) == dump_problem(load(CLEAN))


def test_one_inequality_that_names_a_control_moves_them_all_to_the_steps_of_the_controls(load):
    problem = load(MISSION, ["constraints.0.keep.2=push <= 9", "constraints.0.during=null"])
    assert (len(problem.constraints[0].parts), problem.constraints[0].steps) == (3, range(5))


def test_windows_on_random_grids_hold_the_times_inside_them(load):
    random = Random(0)
    for _ in range(40):
        tenths = [0, *sorted(random.sample(range(1, 40), 12))]
        first, last = sorted(random.choices(range(1, 12), k=2))
        start, end = tenths[first] - random.choice((0, 0.5)), tenths[last] + random.choice((0, 0.5))
        every, during = random.randint(1, 3), [start / 10, end / 10]
        changes = {"time.grid": [0.1 * each for each in tenths], "constraints.0.during": during}
        problem = load(
            CLEAN, changes | {"sensors.s": {"measures": "theta", "std": 1, "during": during, "every": every}}
        )
        assert problem.constraints[0].steps == range(first, last + 1)
        assert problem.sensors[0].steps == range(first, last + 1, every)


def test_warnings(load):
    problem = load(MISSION, ["sensors.speed.measures=g", "impulses.jump.v=0", "impulses.diffusion=null"])
    assert [warning.split("'")[1] for warning in unused_names(problem)] == ["dv", "speed"]
    spare = mission(("  g: 9.81", "  g: 9.81\n  k: 1\n  p: {mean: k, std: 1}\n  q: {min: 0, max: 1}\n  r: 2*p"))
    assert unused_names(load(spare)) == [f"the parameter '{name}' is never used" for name in "kpqr"]


CHANGES = [
    (["mass=1.7"], [(MASS, "1.7")]),
    (["T=5"], [("{min: 3, max: 9, guess: 4}", "5")]),
    (["mass.std=0.2", "parameters.mass.Mean=2"], [(MASS, "{mean: 2, std: 0.2}")]),
    (["g={mean: 9, std: 1}"], [("9.81", "{mean: 9, std: 1}")]),
    (["g.std=1"], [("9.81", "{mean: 9.81, std: 1}")]),
    (["g.min=1", "g.max=2"], [("9.81", "{min: 1, max: 2}")]),
    (["T.guess=5"], [("guess: 4", "guess: 5")]),
    (["sensors.range.std=1"], [("0.05 + 0.01*x^2", "1")]),
    (["sensors.range.during.0=1"], [("[0.5, T]", "[1, T]")]),
    (["sensors.speed=null"], [("  speed: {measures: v, std: 0.1}\n", "")]),
    (["sensors.Star A={measures: x, std: 1}"], [("cost: {", "  Star A: {measures: x, std: 1}\ncost: {")]),
    (["waypoints.0.at=2.5"], [("at: 2", "at: 2.5")]),
    (["waypoints[0].mean.energy=7"], [("[20, 1]", "[7, 1]")]),
    (["waypoints.0.covariance=[4, 1]"], [("std: [1, 0.1]", "std: [2, 1]")]),
    (["waypoints.1=null"], [("  - {at: 1, states: [v], mean: [2]}\n", "")]),
    (["waypoints.2={at: T, mean: [1, 2]}"], [("target", "  - {at: T, mean: [1, 2]}\ntarget")]),
    (["impulses.at=[2, 0]"], [("at: [0, 1]", "at: [0, 2]")]),
    (["impulses.at.2=2"], [("at: [0, 1]", "at: [0, 1, 2]")]),
    (["impulses.jump.x=1", "impulses.diffusion.v.1=3"], [("{v: dv}", "{x: 1, v: dv}"), ("0.002", "3")]),
    (["limits.engine.max=20", "limits.a.1=9"], [("max: 25", "max: 20"), ("[0, 30]", "[0, 9]")]),
    (["limits.engine=null"], [("  engine: {norm: [a, b], max: 25}\n", "")]),
    (["limits.kick={norm: dv, max: 1}"], [("guess: {", "  kick: {norm: [dv], max: 1}\nguess: {")]),
    (["initial.error_std.x=0"], [("error_std: [0.1", "error_std: [0")]),
    (["initial.error_covariance=[0, 0]"], [("error_std: [0.1, 0.1]", "error_std: 0")]),
    (["time.grid.1=0.6"], [("0.5, 1, 2", "0.6, 1, 2")]),
    (["T=4", "time.steps=8"], [("{min: 3, max: 9, guess: 4}", "4"), (GRID, "horizon: 4, steps: 8")]),
    (["T=4", "time.dt=1", "time.horizon=5"], [("{min: 3, max: 9, guess: 4}", "4"), (GRID, "horizon: 5, steps: 5")]),
    (["cost.quantile=null", "constraints.0.over=step"], [(", quantile: 0.9", ""), (", over: path", "")]),
]


@pytest.mark.parametrize(("overrides", "changes"), CHANGES, ids=[str(overrides) for overrides, _ in CHANGES])
def test_an_override_is_the_same_as_editing_the_file_and_survives_a_dump(load, overrides, changes):
    expected = content(load(mission(*changes)))
    assert content(load(MISSION, overrides)) == expected
    assert content(load(dump_problem(with_overrides(load(MISSION), overrides)))) == expected


def test_a_listed_grid_replaces_an_even_one(load):
    assert load(CLEAN, ["time.grid=[0, 1, 3]"]).document["time"] == {"grid": [0, 1, 3], "scheme": "sde"}


@pytest.mark.parametrize(
    ("override", "fix"),
    [
        ("sensors.rang.std=1", "'range'"),
        ("range.std=1", "'sensors.range.std'"),
        ("sensors.range.sdt=1", "'std'"),
        ("limits.engin.max=1", "'engine'"),
        ("mas.std=1", "'mass'"),
        ("mass.sdt=1", "'std'"),
        ("waypoints.3.at=1", "from 0"),
        ("time.horizon=5", "its last is the horizon"),
    ],
)
def test_a_bad_override(refusal, override, fix):
    message = refusal(MISSION, [override])
    assert message.startswith(f"--set {override}: ") and message.count("fix: ") == 1
    assert fix in message.split("\n")[-1]


FAULTS = [
    (MASS, "{mean: 1.5}", 6, "std: this is missing", "std: 0.1"),
    (MASS, "{mean: 1.5, sigma: 1}", 6, "unknown key", "'std'"),
    (MASS, "{mean: 1.5, std: -1}", 6, "negative", "or 0"),
    (MASS, "{mean: x, std: 1}", 6, "cannot appear in a constant", "parameters"),
    (MASS, "{mean: weight, std: 1}", 6, "circle: mass -> weight -> mass", "without"),
    (MASS, "{mean: 0, std: 1}", 12, "divides by zero", "non-zero"),
    (MASS, "{mean: 1, std: 1, max: 2}", 6, "both uncertain and free", "{min: 1, max: 2}"),
    (MASS, "{min: 1, max: T}", 6, "free parameter 'T'", "not free"),
    ("min: 3", "min: 10", 8, "minimum 10 is above the maximum 9", "swap"),
    ("min: 3", "min: 9", 8, "both 9", "plain number"),
    ("guess: 4", "guess: 2", 8, "outside the bounds", "from 3 to 9"),
    ("min: 3, max: 9, guess: 4", "min: 1, max: 9, guess: 2", 23, "T = 2 follows 2.5", "give T a guess"),
    ("at: [0, 1]", "at: [0, 1.2]", 15, "t = 1.2 is not a time of the grid", "use 1 or 2"),
    ("at: [0, 1]", "at: [0, T]", 15, "final time", "up to 2.5"),
    ("at: [0, 1]", "at: [1, 1]", 15, "twice", "once"),
    ("at: [0, 1]", "at: [-1]", 15, "outside the grid", "from 0"),
    ("at: [0, 1]", "at: [0, T/2]", 15, "every value of the free parameter 'T'", "time.grid"),
    ("{v: dv}", "{w: dv}", 16, "'w' is not a state", "x, v"),
    ("measures: v", "measures: push", 21, "control 'a'", "state of its own"),
    ("measures: v, std: 0.1", "measures: v, std: -g", 21, "negative", "exact"),
    ("measures: v, std: 0.1", "measures: v, noise: 0.1", 21, "unknown key", "'std'"),
    ("speed: {measures: v, std: 0.1}", "speed: v", 21, "needs 'measures' and 'std'", "{measures"),
    ("speed: {", "range: {", 21, "duplicate key", "line 20"),
    (SENSORS, "sensors: {measures: v, std: 1}\n", 19, "no name", "position: {"),
    ("[0.5, T]", "[2.6, T]", 20, "no time of the grid", "never read"),
    ("every: 2", "every: 0", 20, "not a whole number from 1", "whole number"),
    ("every: 2", "every: T", 20, "free parameter 'T'", "not free"),
    ("quantile: 0.9", "quantile: 99", 22, "below 1", "0.99"),
    ("quantile: 0.9", "quantile: 0.4", 22, "at least 0.5", "0.99"),
    ("grid: [0, ", "grid: [0.1, ", 23, "starts at 0.1", "0 first"),
    ("1, 2, 2.5", "2, 1, 2.5", 23, "does not rise: 1 follows 2", "rising"),
    ("0.5, 1, 2", "0,5, 1, 2", 23, "decimal comma", "0.5"),
    (GRID, "grid: [0]", 23, "at least two", "horizon"),
    (GRID, GRID + ", steps: 5", 23, "both 'grid' and 'steps'", "one of the two"),
    (GRID, "horizon: T, dt: 0.5", 23, "number of steps would change", "'steps' in place of 'dt'"),
    (GRID, "horizon: 4, steps: 2*T", 23, "free parameter 'T'", "not free"),
    ("error_std: [0.1,", "error_std: [0.3,", 24, "error in x (0.3) is larger", "includes the error"),
    (
        "error_std: [0.1, 0.1]",
        "error_covariance: [[0.03, 0.009], [0.009, 0.009]]",
        24,
        "combination of x, v",
        "smaller",
    ),
    ("at: 2", "at: 0", 26, "at the start", "from 0.5"),
    ("at: 2", "at: 4", 26, "every value of the free parameter 'T'", "time.grid"),
    ("at: 2", "time: 2", 26, "unknown key", "'at'"),
    ("[energy, x]", "[a, x]", 26, "the control 'a'", "limits"),
    ("[energy, x]", "[push, x]", 26, "depends on the control 'a'", "constraints"),
    ("[energy, x]", "[mass, x]", 26, "the parameter 'mass'", "can change"),
    ("[energy, x]", "[enrgy, x]", 26, "not a state or a definition", "'energy'"),
    ("[energy, x]", "[x + v, x]", 26, "not a state or a definition", "under 'definitions'"),
    ("v^2/2 + g*x", "weight*t", 26, "depends on no state", "can change"),
    ("std: [1, 0.1]", "std: [0, 0.1]", 26, "energy is zero", "waypoints[0].states"),
    (", mean: [2]", "", 27, "both missing", "add 'mean'"),
    ("x >= -1]", "mass >= 1]", 30, "no state and no control", "policy"),
    ("[x <= 3, x >= -1]", "-1 <= x <= 3", 30, "not a chain", "keep: [-1 <= x, x <= 3]"),
    ("over: path", "over: paths", 30, "unknown choice", "'path'"),
    ("[0, 30]", "{min: 0, max: 30}", 32, "found a mapping", "[lowest, highest]"),
    ("[0, 30]", "[26, 30]", 33, "norm at 26 or more", "widen"),
    ("norm: [a, b]", "norm: [a, x]", 33, "'x' is not a control", "a, b, dv"),
    ("max: 25", "max: 0", 33, "not positive", "largest norm"),
    ("guess: {", "  more: {norm: [b, dv], max: 1}\nguess: {", 34, "already in the limit 'engine'", "constraint"),
    ("guess: {", "solver: {tolerance: T/100}\nguess: {", 34, "free parameter 'T'", "not free"),
]


@pytest.mark.parametrize(("old", "new", "line", "cause", "fix"), FAULTS, ids=[fault[1] or fault[3] for fault in FAULTS])
def test_one_fault_gives_one_report(refusal, old, new, line, cause, fix):
    assert_one_report(refusal(mission((old, new))), line, cause, fix)


def test_an_error_in_the_first_estimate_needs_something_to_estimate(refusal):
    assert_one_report(refusal(edited(("0.2]", "0.2]\n  error_std: 0"))), 22, "nothing to estimate", "'sensors'")


def test_a_problem_needs_some_cost(refusal):
    assert_one_report(
        refusal(mission(("  cost: abs(dv)\n", ""), ("running: a^2 + b^2, ", ""))), 21, "missing", "running"
    )
