"""A free parameter has a value in hand, which all that depends on it follows."""

import pytest

from covctl_cli.problem import ProblemError, with_free_values, with_overrides
from covctl_cli.problem.definition import FreeParameter
from tests.problem.examples import CLEAN, MISSION, content

EVEN = {"parameters.T": "{min: 2, max: 12}", "time": {"horizon": "T", "steps": 40}}


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("{min: 2, max: 12}", 7),
        ("{min: 1, max: 100}", 10),
        ("{min: 0, max: 100}", 50),
        ("{min: 1, max: 3, guess: 3}", 3),
    ],
)
def test_the_first_value_is_the_guess_or_the_middle(load, written, value):
    assert load(CLEAN, {"mass": written}).parameters["mass"] == pytest.approx(value)


def test_another_value_gives_the_problem_that_has_it_as_a_constant(load):
    changes = ["g=T + 1", "mass.mean=T/2", "limits.engine.max=5*T", "waypoints.1.mean=[g]", "initial.std.x=T"]
    problem = load(MISSION, changes)
    moved = with_free_values(problem, {"T": 6.5})
    assert (moved.document, moved.free) == (problem.document, {"T": FreeParameter(3, 9)})
    assert content(moved) | {"free": []} == content(load(MISSION, [*changes, "T=6.5"]))
    assert (moved.horizon, moved.initial_mean[2], moved.waypoints[1].mean[0]) == (6.5, 3.25, 7.5)
    assert (moved.drift, moved.definitions) == (problem.drift, problem.definitions)


def test_values_in_hand_last_until_their_parameter_is_changed(load):
    problem = with_free_values(load(MISSION, ["g={min: 1, max: 2}"]), {"T": 8})
    problem = with_free_values(problem, {"g": 1.25})
    assert with_overrides(problem, ["mass=2"]).parameters == {"g": 1.25, "mass": 2, "weight": 2.5, "T": 8}
    assert with_overrides(problem, ["T.guess=5"]).parameters == {"g": 1.25, "T": 5}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"T": 2}, "does not rise"),
        ({"T": 10}, "outside its bounds"),
        ({"T": float("nan")}, "outside"),
        ({"g": 1}, "not a free"),
    ],
)
def test_values_that_are_refused(load, values, cause):
    with pytest.raises(ProblemError, match=cause):
        with_free_values(load(MISSION, ["T.min=1"]), values)


def test_a_value_that_works_is_found_where_the_middle_does_not(load):
    assert load(MISSION, ["T={min: 0, max: 3}"]).horizon > 2.5
    assert load(CLEAN, ["mass={min: -1, max: 1}"]).parameters["mass"] != 0
    times = {f"parameters.t{i}": "{min: 0, max: 4}" for i in range(8)}
    assert load(CLEAN, times | {"time.grid": [0, *(f"t{i}" for i in range(8)), 4]}).steps == 9


def test_a_time_may_move_with_the_grid(load):
    changes = {
        "parameters.half": "T/2",
        "waypoints": {"at": "half", "mean": [0, 0]},
        "impulses": {"at": [0, "0.9*T"], "cost": 1},
    }
    for time in ({"horizon": "T", "steps": 40}, {"dt": "T/40", "steps": 40}, {"horizon": "T", "dt": "T/40"}):
        problem = with_free_values(load(CLEAN, EVEN | changes | {"time": time}), {"T": 3.3})
        assert (problem.waypoints[0].step, problem.impulses.steps) == (20, (0, 36))


@pytest.mark.parametrize("at", [3.5, 3.4, "T - 3.5", "min(T, 8)/2"])
def test_a_time_that_is_on_the_grid_only_by_chance_is_refused(refusal, at):
    message = refusal(CLEAN, EVEN | {"waypoints": {"at": at, "mean": [0, 0]}})
    assert "at every value of the free parameter 'T'" in message and "T/2" in message
