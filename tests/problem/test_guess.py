"""A guess that gives states."""

import numpy as np
import pytest

from covctl_cli.problem import dump_problem, unused_names
from tests.problem.examples import CLEAN, content, edited

TIMES = np.arange(401) / 100


def guessing(guess, *changes):
    return edited(("{u: 0.5*sin(t)}", guess), *changes)


def test_states_are_given_at_every_grid_time_and_the_others_are_nan(load):
    problem = load(guessing("{omega: mass*t^2, u: t}"))
    np.testing.assert_allclose(problem.state_guess, np.column_stack([np.full(401, np.nan), 10 * TIMES**2]))
    np.testing.assert_allclose(problem.guess, TIMES[:-1, None])
    assert content(load(dump_problem(problem))) == content(problem)


def test_each_kind_is_none_unless_it_is_guessed(load):
    assert load(CLEAN).state_guess is None
    problem = load(guessing("{theta: 2, omega: 0}"))
    assert problem.guess is None and problem.state_guess.tolist() == [[2, 0]] * 401


def test_a_parameter_that_only_a_guess_uses_is_used(load):
    assert unused_names(load(guessing("{theta: rate*t}", ("mass: 10", "mass: 10\n  rate: 2")))) == []


@pytest.mark.parametrize(
    ("written", "override", "meant"),
    [
        *((form, "guess.theta=t", "{u: 1, theta: t}") for form in ("{u: 1}", "[1]", "[[1]]", "1")),
        *((form, "guess.Theta=t", "{theta: t}") for form in ("null", "[]", "{THETA: 1}")),
        ("{theta: t, u: 1}", "guess.theta=null", "{u: 1}"),
        ("{theta: t}", "guess.0=1", "{u: 1, theta: t}"),
        ("[2]", "guess.0=1", "{u: 1}"),
        ("{theta: mass}", "mass=10", "{theta: 10}"),
    ],
)
def test_an_override_is_the_same_as_an_edit(load, written, override, meant):
    assert content(load(guessing(written), [override])) == content(load(guessing(meant)))


def test_a_state_and_a_control_that_differ_in_case_stay_apart(load):
    problem = load(guessing("{U: 1}", ("omega", "U")), ["guess.u=2"])
    assert (problem.guess[0, 0], problem.state_guess[0, 1]) == (2, 1)


def test_a_key_that_could_spell_either_means_the_control(load):
    text = guessing("{Push: 1}", ("omega", "PUSH"), ("[u]", "[push, u]"))
    assert load(text).guess[0].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("guess", "overrides", "message"),
    [
        ("{thta: t}", [], "'thta' is not a control or a state"),
        ("{mass: t}", [], "'mass' is not a control or a state"),
        ("{theta: omega*t}", [], "guess.theta: the state 'omega' cannot appear in a guess"),
        ("{theta: 1/(4 - t)}", [], "guess.theta: the guess is not a finite real number at t = 4"),
        ("[1, 2, 3]", [], "expected 1 entry, one for each control"),
        ("[1, 2, 3]", ["guess.theta=t"], "guess has 3 entries for 1 control"),
        ("{u: 1}", ["guess.1=t"], "none is '1'"),
        ("{u: 1}", ["guess.thta=t"], "did you mean 'theta'"),
    ],
)
def test_faults(refusal, guess, overrides, message):
    assert message in refusal(guessing(guess), overrides)
