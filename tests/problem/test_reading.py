"""What a clean file means."""

import math
import subprocess
import sys

import numpy as np
import pytest
import yaml

from covctl_cli.problem import Settings, evaluate, load_problem, names_in, unused_names
from tests.problem.examples import CLEAN, ROOT, SHIPPED, edited

TIME = "time: {horizon: 4, dt: 0.01}"
NO_WINDOW = ("    during: [1, 2]\n", "")


def test_every_section(load):
    problem = load(CLEAN)
    at = {**problem.parameters, "theta": 0.3, "omega": -2.0, "u": 1.5}

    def value(expression):
        return evaluate(expression, at, problem.definitions)

    assert (problem.name, problem.description) == ("swing", "A test.")
    assert (problem.states, problem.controls) == (("theta", "omega"), ("u",))
    assert problem.parameters == {"alpha": 0.04, "mass": 10}
    assert [value(entry) for entry in problem.drift] == pytest.approx([-2, 4 * math.sin(0.3) + 1 + 0.15])
    np.testing.assert_allclose([[value(entry) for entry in row] for row in problem.diffusion], [[0, 0], [0.06, 1e-4]])
    assert (value(problem.running_cost), value(problem.terminal_cost)) == pytest.approx((0.0225, 0.09))
    assert (problem.scheme, problem.horizon, problem.steps) == ("sde", 4, 400)
    assert problem.initial_mean.tolist() == [-math.pi, 0]
    np.testing.assert_allclose(problem.initial_covariance, [[0.01, 0], [0, 0.04]])
    assert (problem.target.states, problem.target.match, problem.target.mean.tolist()) == ((0, 1), "at_most", [0, 1])
    assert problem.target.covariance.tolist() == [[0.04, 0.01], [0.01, 0.09]]
    (constraint,) = problem.constraints
    assert (constraint.text, constraint.risk, constraint.steps) == ("omega <= 5", 0.01, range(100, 201))
    assert value(constraint.excess) == -7
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-5], [6])
    np.testing.assert_allclose(problem.guess, 0.5 * np.sin(0.01 * np.arange(400))[:, None])
    assert problem.settings == Settings(seed=3)


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_problems_agree_with_plain_yaml_and_have_no_unused_names(path):
    problem, plain = load_problem(path), yaml.safe_load(path.read_text(encoding="utf-8"))
    declared = list(
        dict.fromkeys(state.partition("[")[0] for state in problem.states if state not in problem.uncertain)
    )
    assert (problem.name, declared) == (plain["name"], list(plain["states"]))
    assert unused_names(problem) == []


def test_optional_sections_have_defaults(load):
    problem = load(
        "states: x\ncontrols: u\ndynamics: u\ncost: u^2\ntime: {steps: 7, scheme: discrete}\n"
        "initial: {mean: 1, std: 0}\ntarget: {mean: 0, std: 2}\n"
    )
    assert (problem.name, problem.diffusion, problem.guess, problem.constraints) == ("case", ((),), None, ())
    assert (problem.lower[0], problem.upper[0], problem.target.match) == (-math.inf, math.inf, "equal")
    assert problem.times.tolist() == list(range(8))
    assert problem.settings == Settings()


def test_a_parameter_value_changes_no_expression(load):
    first, second = load(CLEAN), load(CLEAN, ["mass=1", "alpha=0"])
    assert (first.drift, first.diffusion) == (second.drift, second.diffusion)
    assert names_in(first.drift[1], first.definitions) == {"gravity", "theta", "omega", "u", "mass"}


def test_names_may_be_used_before_their_line(load):
    problem = load(edited(("alpha: 0.04", "alpha: 1/mass"), ("4*sin(theta)", "4*s\n  s: sin(theta)")))
    assert list(problem.parameters.items()) == [("mass", 10), ("alpha", 0.1)]
    assert list(problem.definitions) == ["s", "gravity"]


def test_every_number_may_be_a_formula(load):
    problem = load(
        edited(
            ("gravity: 4", "half: mass/2\n  gravity: 4"),
            (TIME, "time: {horizon: half, steps: mass^2}"),
            ("mean: [0, 1]", "mean: [half, sqrt(mass)]"),
            ("risk: 0.01", "risk: alpha/4"),
            ("[-5, 6]", "[-mass, mass]"),
            ("seed: 3", "seed: mass, tolerance: alpha"),
        )
    )
    assert (problem.horizon, problem.steps, problem.target.mean.tolist()) == (5, 100, [5, math.sqrt(10)])
    assert (problem.constraints[0].risk, problem.upper[0]) == (0.01, 10)
    assert problem.settings == Settings(seed=10, tolerance=0.04)


def test_a_declared_pi_hides_the_constant(load):
    problem = load(edited(("mass: 10", "mass: 10\n  pi: 3"), ("mean: [0, 1]", "mean: [π, 3.141592653589793]")))
    assert problem.initial_mean[0] == -3
    assert load_problem(problem.document).target.mean.tolist() == [3, math.pi]


@pytest.mark.parametrize(
    ("time", "horizon", "steps"),
    [
        ("{horizon: 3, steps: 7}", 3, 7),
        ("{dt: 0.25, steps: 12}", 3, 12),
        ("{horizon: 2.1, dt: 0.1}", 2.1, 21),
        ("{horizon: 3, dt: 1/3, steps: 9}", 3, 9),
        ("{horizon: 3, steps: 1e3}", 3, 1000),
        ("{steps: 5, dt: 0.5, scheme: discrete}", 2.5, 5),
    ],
)
def test_time_grids(load, time, horizon, steps):
    problem = load(edited((TIME, f"time: {time}")))
    assert (problem.horizon, problem.steps) == (horizon, steps)


def test_a_target_subset_keeps_its_own_order(load):
    target = load(edited(("mean: [0, 1]", "states: [omega, theta]\n  mean: {theta: 7, omega: 8}"))).target
    assert (target.states, target.mean.tolist()) == ((1, 0), [8, 7])
    target = load(CLEAN, ["target={states: omega, mean: 2, std: 3}"]).target
    assert (target.states, target.covariance.tolist()) == ((1,), [[9]])


@pytest.mark.parametrize(
    ("spread", "covariance"),
    [
        ("std: 0", [[0, 0], [0, 0]]),
        ("covariance: [0, 2]", [[0, 0], [0, 2]]),
        ("covariance: [[1, 3], [3, 9]]", [[1, 3], [3, 9]]),
        ("covariance: [[1e20, 0.5], [0.5, 1e-20]]", [[1e20, 0.5], [0.5, 1e-20]]),
        ("covariance: {omega: {theta: 1, omega: 3}, theta: [2, 1]}", [[2, 1], [1, 3]]),
    ],
)
def test_initial_spreads(load, spread, covariance):
    assert load(edited(("std: [0.1, 0.2]", spread))).initial_covariance.tolist() == covariance


def test_definiteness_is_judged_alike_in_any_units(load, refusal):
    random = np.random.default_rng(0)
    for _ in range(20):
        a, b = 10.0 ** random.uniform(-30, 30, 2)
        inside, outside = (np.array([[a * a, r * a * b], [r * b * a, b * b]]) for r in (0.999, 1.001))
        covariance = load(CLEAN, {"target.covariance": inside}).target.covariance
        np.testing.assert_allclose(covariance, inside, rtol=1e-15)
        assert covariance[0, 1] == covariance[1, 0]
        assert "not positive semidefinite" in refusal(CLEAN, {"initial.covariance": outside})


@pytest.mark.parametrize(
    ("keep", "excess", "steps"),
    [
        ("omega < 5", -3, range(1, 401)),
        ("omega >= 5", 3, range(1, 401)),
        ("5 ≥ omega", -3, range(1, 401)),
        ("u ≤ t", -4, range(400)),
        ("push > 0", -6, range(400)),
    ],
)
def test_constraint_sides_and_grids(load, keep, excess, steps):
    problem = load(edited(("omega <= 5", keep), NO_WINDOW, ("gravity: 4", "push: 2*u\n  gravity: 4")))
    assert evaluate(problem.constraints[0].excess, {"omega": 2, "u": 3, "t": 7}, problem.definitions) == excess
    assert problem.constraints[0].steps == steps


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_windows_hold_the_grid_times_inside_them(load, unit):
    random = np.random.default_rng(1)
    for _ in range(15):
        start, end = sorted(random.choice(np.arange(-20, 4200, 5), 2, replace=False).tolist())  # in tenths of a step
        if expected := [k for k in range(1, 401) if start <= 10 * k <= end]:
            window = [start * 0.001 * unit, end * 0.001 * unit]
            changes = {"time": {"horizon": 4 * unit, "steps": 400}, "constraints.0.during": window}
            assert list(load(CLEAN, changes).constraints[0].steps) == expected


@pytest.mark.parametrize(("window", "steps"), [("[3, .inf]", range(300, 401)), ("[null, 0.015]", range(1, 2))])
def test_open_windows(load, window, steps):
    assert load(edited(("[1, 2]", window))).constraints[0].steps == steps


@pytest.mark.parametrize("risk", [0.5, 1e-12])
def test_extreme_risks(load, risk):
    assert load(CLEAN, {"constraints.0.risk": risk}).constraints[0].risk == risk


@pytest.mark.parametrize("open_end", ["null", "~", "inf", ".inf", "+Inf", "∞", "None"])
def test_one_sided_limits(load, open_end):
    problem = load(edited(("[-5, 6]", f"[0, {open_end}]")))
    assert (problem.lower[0], problem.upper[0]) == (0, math.inf)


def test_controls_left_out_have_no_limit_and_a_zero_guess(load):
    problem = load(edited(("controls: [u]", "controls: [w, u]"), ("0.5*sin(t)", "mass"), ("[-5, 6]", "[-inf, 6]")))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-math.inf] * 2, [math.inf, 6])
    assert problem.guess.tolist() == [[0, 10]] * 400


def test_solver_settings(load):
    given = "method: gradient, kappa: 1, moments: analytic, seed: 9007199254740993, samples: 1e6"
    assert load(edited(("seed: 3", given))).settings == Settings("gradient", 1, "analytic", 0.1, 2**53 + 1, 10**6)
    assert load(edited(("seed: 3", "method: gradient, tolerance: 0.02"))).settings.tolerance == 0.02


def test_unused_names(load):
    problem = load(
        edited(
            ("controls: [u]", "controls: [u, idle]"),
            ("mass: 10", "mass: 10\n  base: 1\n  wide: 2*base\n  spare: 1\n  sin: 1\n  at_most: 1"),
            ("gravity: 4", "dead: spare*theta\n  gravity: 4"),
            ("std: [0.1, 0.2]", "std: [wide, 0.2]"),
        )
    )
    assert [warning.split("'")[1] for warning in unused_names(problem)] == ["spare", "sin", "at_most", "dead", "idle"]


def test_reading_imports_nothing_heavy():
    code = (
        "import sys; from covctl_cli.problem import *;"
        "dump_problem(load_problem('problems/obstacle.yaml', ['name=a']));"
        "print([name for name in ('sympy', 'scipy', 'pydantic', 'numba') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
