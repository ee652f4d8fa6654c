"""`norm(...)` in a problem file, also beside a name of the same spelling."""

import re

import pytest

from covctl_cli.problem import dump_problem, evaluate, unused_names
from covctl_cli.problem.formulas.expression import Name, Operation
from tests.problem.examples import CLEAN, content, edited


def test_it_stays_one_operation_wherever_it_is_written(load):
    changes = [("0.01*u^2", "norm(u, omega)"), ("alpha*u,", "norm(alpha, u),"), ("omega <= 5", "norm(omega) <= 5")]
    problem = load(edited(*changes, ("mass: 10", "mass: norm(5, 12)")))
    assert problem.running_cost == Operation("norm", (Name("u"), Name("omega")))
    assert problem.diffusion[1][0] == Operation("norm", (Name("alpha"), Name("u")))
    assert (problem.constraints[0].text, problem.parameters["mass"]) == ("norm(omega) <= 5", 13)
    assert content(load(dump_problem(problem))) == content(problem)


@pytest.mark.parametrize(
    "name", ["omega", "u", "alpha", "gravity"], ids=["state", "control", "parameter", "definition"]
)
def test_the_name_is_not_reserved(load, name):
    text = re.sub(rf"\b{name}\b", "norm", CLEAN)
    problem = load(text, ["cost.running=norm*norm(norm, 4)"])
    assert evaluate(problem.running_cost, {"norm": -3}) == -15
    assert content(load(dump_problem(problem))) == content(problem)


def test_a_call_is_no_use_of_the_name(load):
    problem = load(edited(("mass: 10", "mass: 10\n  norm: 2"), ("0.01*u^2", "norm(u, omega)")))
    assert unused_names(problem) == ["the parameter 'norm' is never used"]


@pytest.mark.parametrize("call", ["norm(u + 1)", "NORM(u + 1)"])
def test_one_argument_beside_the_name_could_be_a_product(refusal, call):
    message = refusal(edited(("mass", "norm"), ("0.01*u^2", call)))
    assert "case.yaml:16: cost.running" in message and "write norm*(...) to multiply, or abs(...)" in message


def test_it_needs_an_argument(refusal):
    assert "norm takes 1 or more arguments, not 0" in refusal(edited(("0.01*u^2", "norm()")))
