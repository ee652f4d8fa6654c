"""A dumped problem is canonical YAML, and reads back to the last bit."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
import yaml

from covctl_cli.problem import Settings, dump_problem, evaluate, load_problem
from tests.problem.examples import CLEAN, SHIPPED, content, edited
from tests.problem.test_lenient_forms import FORMS


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_problems_round_trip_and_mean_the_same_to_sympy(load, path):
    problem = load_problem(path, ["solver.method=gradient", "solver.tolerance=1/3"])
    text = dump_problem(problem)
    assert content(load(text)) == content(problem)
    assert dump_problem(load(text)) == text

    if problem.shapes or problem.tables:  # which sympy's parser does not know
        return
    plain = yaml.safe_load(text)
    names = [*problem.states, *problem.controls, "t"]
    point = dict(zip(names, np.linspace(0.3, 0.9, len(names)).tolist(), strict=True))
    known = {name: sympy.Float(value) for name, value in (problem.parameters | point).items()}
    known["norm"] = lambda *parts: sympy.Matrix(parts).norm()
    for name, formula in (plain.get("parameters", {}) | plain.get("definitions", {})).items():
        if not isinstance(formula, dict):
            known[name] = sympy.sympify(str(formula), locals=known)
    for state, drift in zip(plain["states"], problem.drift, strict=False):
        expected = float(sympy.sympify(str(plain["dynamics"][state]), locals=known))
        assert evaluate(drift, point | problem.parameters, problem.definitions) == pytest.approx(expected)


@pytest.mark.parametrize("form", FORMS)
def test_lenient_forms_are_dumped_in_canonical_form(load, form):
    plain = yaml.safe_load(dump_problem(load(edited(*FORMS[form]))))
    assert (plain["states"], plain["controls"]) == (["theta", "omega"], ["u"])
    assert plain["parameters"] == {"alpha": 0.04, "mass": 10}
    assert plain["dynamics"] == {"theta": "omega", "omega": "gravity - 0.5*omega + u/mass"}
    assert plain["diffusion"]["omega"] == ["alpha*u", 1e-4]
    assert plain["initial"] == {"mean": ["-pi", 0], "std": [0.1, 0.2]}
    assert plain["constraints"] == [{"keep": "omega <= 5", "risk": 0.01, "during": [1, 2]}]
    assert (plain["limits"], plain["target"]["match"]) == ({"u": [-5, 6]}, "at_most")


def test_every_setting_is_spelled_out(load):
    problem = replace(load(CLEAN), settings=Settings(kappa=1))
    assert yaml.safe_load(dump_problem(problem))["solver"] == {
        **{"method": "newton", "kappa": 1, "moments": "sampled"},
        **{"tolerance": 0.02, "seed": 0, "samples": None},
    }


def test_random_floats_keep_every_bit(load):
    random = np.random.default_rng(0)
    values = [*(random.normal(size=200) * 10.0 ** random.uniform(-300, 300, 200)).tolist(), -0.0, 5e-324, 1e15, 1e22]
    numbers = {f"p{i}": value for i, value in enumerate(values)}
    formulas = {f"q{i}": f"1*{value!r}" for i, value in enumerate(values)}
    problem = load(dump_problem(load(CLEAN, {"parameters": {"alpha": 1, "mass": 1, **numbers, **formulas}})))
    assert [value.hex() for value in list(problem.parameters.values())[2:]] == [value.hex() for value in values * 2]


@pytest.mark.parametrize(
    "text",
    [
        "../../x",
        "=1+1",
        "[red]$x^$",
        "null",
        "010",
        "a: - b # (c, d)",
        "one\n\ttwo\r\n– three",
        "a\x1b\x85\u2028\0b",
        "😀",
    ],
)
def test_names_and_descriptions_stay_text(load, text):
    problem = load(dump_problem(load_problem(yaml.safe_load(CLEAN) | {"name": text, "description": text})))
    assert (problem.name, problem.description) == (text, text)
