"""Vector states and controls in every section, and in overrides."""

import re

import numpy as np
import pytest

from covctl_cli.problem import dump_problem, evaluate, unused_names, with_free_values, with_overrides
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS
from tests.problem.examples import CLEAN, VECTORS, assert_one_report, content, edited

# VECTORS, written out.
SCALARS = """\
name: probe
states: [r0, r1, v0, v1, mass]
controls: [f0, f1, vent]
parameters:
  wind0: {mean: 0, std: 0.1}
  wind1: {mean: 0, std: 0.2}
  beacon0: {min: 0, max: 5}
  beacon1: {min: 1, max: 5}
tables:
  drag: {x: [0, 1, 3], values: [0, 0.1, 0.5]}
definitions: {air0: v0 - wind0, air1: v1 - wind1, k: "drag(norm(air0, air1))"}
dynamics: [v0, v1, (f0 - k*air0)/mass, (f1 - k*air1)/mass - 3.7, -vent]
diffusion: {v0: [0.01*f0, 0.2, 0.3, 0, 0], v1: [0.01*f1, 0.2, 0, 0.4, 0], mass: [0, 0, 0, 0, 0.5]}
impulses: {at: [0, 1], jump: {v0: 2*f0 + f1/2, v1: f0/2 + f1}, diffusion: {v0: [0.01, 0], v1: [0, 0.01]}}
sensors:
  gps0: {measures: r0 - beacon0, std: 1}
  gps1: {measures: r1 - beacon1, std: 2}
cost: 2*f0^2 + f0*f1 + f1^2
time: {horizon: 2, steps: 4}
initial: {mean: [1, 2, 0, 0, 9], std: [0.5, 0.5, 0.1, 0.2, 0]}
target:
  states: [r0, r1, air0, air1]
  mean: [0, 3.7, 0, 0]
  covariance: [[2, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 0.25, 0], [0, 0, 0, 0.25]]
constraints:
  - {keep: [abs(r0) <= 8, abs(r1) <= 9], risk: 0.01}
limits: {f0: [-5, 6], f1: [-5, 7], engine: {norm: [f0, f1], max: 8}}
guess: {f0: 0, f1: 9*3.7, r0: t, r1: 2*t}
"""
MEAN, STD = "{r: [1, 2], v: 0, mass: 9}", "std: {r: 0.5, v: [0.1, 0.2], mass: 0}"
ROW, BLOCKS = "[0.01*f, 0.2]", "{r: R, air: 0.25}"


def vectors(*changes):
    return edited(*changes, text=VECTORS)


def meaning(problem):
    """Its names without their brackets, its numbers, and its formulas at one point."""
    names = problem.states + problem.controls
    point = problem.parameters | {"t": 0.3} | dict(zip(names, np.linspace(0.4, 1.9, len(names)), strict=True))
    rows = [
        problem.drift,
        *problem.diffusion,
        problem.impulses.jump,
        *problem.impulses.diffusion,
        [problem.running_cost],
    ]
    rows += [each.faces for each in problem.constraints] + [(each.measures, each.std) for each in problem.sensors]
    arrays = [[evaluate(entry, point, problem.definitions) for entry in row] for row in rows]
    arrays += [problem.initial_mean, problem.initial_covariance, problem.target.mean, problem.target.covariance]
    arrays += [problem.lower, problem.upper, problem.guess, problem.state_guess, problem.times]
    labels = (*names, *problem.outputs, *problem.free, *(sensor.name for sensor in problem.sensors))
    return (
        [re.sub(r"[\[\]]", "", label) for label in labels],
        [str((np.round(array, 11) + 0.0).tolist()) for array in arrays],
        (problem.target.states, problem.norm_limits, problem.impulses.steps, list(problem.free.values())),
        [each.steps for each in (*problem.constraints, *problem.sensors)],
    )


FORMS = {
    "as it is": [],
    "a length from a parameter": [("r: 2, v: 2,", "r: n, v: n,"), ("  g:", "  n: 2\n  g:")],
    "a list with lengths": [("{r: 2, v: 2, mass: 1}", "[r: 2, v: 2, mass]")],
    "a flat list": [(MEAN, "[1, 2, 0, 0, 9]")],
    "a list by name": [(MEAN, "[[1, 2], 0, 9]")],
    "vectors end to end": [(MEAN, "[1, 2, 0*g, 9]")],
    "one formula": [(MEAN, "concat([1, 2], zeros(2), 9)")],
    "components by name": [
        (MEAN, "{r[1]: 2, r: 1, v[0:2]: 0, Mass: 9}"),
        ("  r: v\n", "  r[0]: v[0]\n  r[-1]: v[1]\n"),
    ],
    "a covariance as a formula": [(STD, "covariance: diag([0.5, 0.5, 0.1, 0.2, 0]^2)")],
    "variances by name": [(STD, "covariance: {r: 0.25, v: [0.01, 0.04], mass: 0}")],
    "a block matrix": [(BLOCKS, "[[R, zeros(2, 2)], [zeros(2, 2), eye(2)/4]]")],
    "parts in a list of states": [("[r, air]", "[r[0], r[1], air[:]]")],
    "diffusion as a matrix": [(ROW, "[[0.01*f[0], 0.2], [0.01*f[1], 0.2]]")],
    "diffusion as a formula": [(ROW, "transpose([0.01*f, 0.2*ones(2)])")],
    "diffusion by component": [(f"v: {ROW}", "v[0]: [0.01*f[0], 0.2]\n  v[1]: [0.01*f[1], 0.2]")],
    "diffusion as one matrix": [
        (f"\n  v: {ROW}", " outer([0, 0, f, 0], [0.01, 0]) + outer([0, 0, 1, 1, 0], [0, 0.2])")
    ],
    "times from vectors": [("at: [0, 1]", "at: g/g[1]"), ("horizon: 2, steps: 4", "grid: [0, 1, 2, 3, 4]/2")],
    "a window from a vector": [("risk: 0.01", "risk: 0.01, during: -g")],
    "limits by component": [("f: [-5, [6, 7]]", "f: [-5, 7]\n  f[0]: [-5, 6]"), ("norm: f,", "norm: [f[0], f[1]],")],
    "limits from formulas": [("[-5, [6, 7]]", "[-5*ones(2), [0, 1] + 6]")],
    "a formula that opens with a list": [("/mass + g", "/mass"), ("v: (f", "v: [0, -3.7] + (f")],
    "lists in a call between braces": [("{v: R @ f}", "{v: solve(inv([[2, 0.5], [0.5, 1]]), [f[0], f[1]])}")],
    "a matrix over lines": [("cost: f @ R @ f", "cost: f @ [[2, 0.5],\n           [0.5, 1]] @ f  # R")],
    "a table out of order": [("x: [0, 1, 3], values: [0, 0.1, 0.5]", "x: [3, 0, 1, 0], values: [5, 0, 1, 0]/10")],
}


@pytest.mark.parametrize("form", FORMS)
def test_it_means_what_its_scalar_twin_does_and_survives_a_dump(load, form):
    problem = load(vectors(*FORMS[form]))
    assert meaning(problem) == meaning(load(SCALARS))
    assert content(load(dump_problem(problem))) == content(problem)
    assert unused_names(problem) == []


def test_components_are_named_by_their_index(load):
    problem = with_free_values(load(VECTORS), {"beacon[1]": 4})
    assert problem.states == ("r[0]", "r[1]", "v[0]", "v[1]", "mass", "wind[0]", "wind[1]")
    assert [sensor.name for sensor in problem.sensors] == ["gps[0]", "gps[1]"]
    assert (problem.shapes["R"], problem.parameters["R[0, 1]"]) == ((2, 2), 0.5)
    assert with_overrides(problem, ["g[0]=1"]).parameters["beacon[1]"] == 4


def test_scalar_states_can_take_vectors_and_matrices(load):
    changes = {"parameters.A": np.array([[0, 1], [-2, -3]]), "parameters.x0": np.array([4, 5]), "initial.mean": "x0"}
    problem = load(CLEAN, changes | {"dynamics": "A @ [theta, omega] + [0, 1]*u", "target.covariance": "diag(x0)"})
    assert [evaluate(each, problem.parameters | {"theta": 1, "omega": 2, "u": 3}) for each in problem.drift] == [2, -5]
    assert (problem.initial_mean.tolist(), problem.target.covariance.tolist()) == ([4, 5], [[4, 0], [0, 5]])
    assert with_overrides(problem, ["initial.mean.omega=7", "x0[0]=1"]).initial_mean.tolist() == [1, 7]


def test_a_state_can_be_set_inside_a_vector_that_spans_several(load):
    changes = {"states": ["theta", "omega", "z"], "dynamics": ["[1, 2]", 3], "initial": {"mean": [0] * 3, "std": 0}}
    problem = with_overrides(load(CLEAN, changes | {"target": None}), ["dynamics.omega=7"])
    assert [evaluate(each, {}) for each in problem.drift] == [1, 7, 3]


def test_only_the_components_that_are_used_count(load, refusal):
    text = vectors(("  air:", "  both: [mass, vent]\n  air:"))
    problem = load(text, ["cost.terminal=both[0]", "constraints.0.keep=both[0] <= 1"])
    assert problem.constraints[0].steps == range(1, 5)
    assert "the control 'vent' cannot appear in the terminal cost" in refusal(text, ["cost.terminal=both[1]"])


CHANGES = [
    ([], ["g=[1, 2]"], [("[0, -3.7]", "[1, 2]")]),
    (
        [],
        ["g[0]=1", "R[1, 1]=3", "R.0.0=4"],
        [("[0, -3.7]", "[1, -3.7]"), ("[[2, 0.5], [0.5, 1]]", "[[4, 0.5], [0.5, 3]]")],
    ),
    ([], ["R=2*eye(2)"], [("[[2, 0.5], [0.5, 1]]", "[[2, 0], [0, 2]]")]),
    ([], ["g.std=0.1"], [("[0, -3.7]", "{mean: [0, -3.7], std: 0.1}")]),
    ([], ["wind.std[-1]=3"], [("std: [0.1, 0.2]}", "std: [0.1, 3]}")]),
    ([], ["drag.values[2]=9", "tables.drag.x=[0, 1, 4]"], [("3], values: [0, 0.1, 0.5]", "4], values: [0, 0.1, 9]")]),
    ([], ["initial.mean.r=3", "initial.mean.v[1]=4"], [(MEAN, "[3, 3, 0, 4, 9]")]),
    ([], ["initial.mean.r[0]=3", "initial.mean.3=4"], [(MEAN, "[3, 2, 0, 4, 9]")]),
    ([], ["initial.mean.v[1]=4", "initial.mean.v=5"], [(MEAN, "[1, 2, 5, 5, 9]")]),
    ([(MEAN, "[1, 2, 0, 0, 9]")], ["initial.mean.v=[3, 4]", "initial.mean.r[1]=5"], [(MEAN, "[1, 5, 3, 4, 9]")]),
    ([(MEAN, "[1, 2, 0, 0, 9]")], ["initial.mean[4]=8"], [(MEAN, "[1, 2, 0, 0, 8]")]),
    ([(MEAN, "2*[g, 1, 2, 3]")], ["initial.mean.v[0]=8"], [(MEAN, "[0, -7.4, 8, 4, 6]")]),
    ([(MEAN, "[1, 2, g, 3]")], ["initial.mean.v[1]=8"], [(MEAN, "[1, 2, 0, 8, 3]")]),
    ([], ["target.mean.air[1]=2", "target.mean.r[0]=1"], [("{r: -g, air: 0}", "[1, 3.7, 0, 2]")]),
    ([], ["target.covariance.air=[1, 2]"], [("air: 0.25", "air: [1, 2]")]),
    ([(STD, f"covariance: {np.eye(5).tolist()}")], ["initial.covariance.v[1].v[1]=4"], [(STD, "std: [1, 1, 1, 2, 1]")]),
    ([], ["dynamics.r[1]=mass"], [("  r: v\n", "  r: [v[0], mass]\n")]),
    ([], ["noise.v=1", "noise.mass=null"], [("{v: [0.3, 0.4], mass: 0.5}", "{v: 1}")]),
    ([], ["diffusion.v[1]=[0, 1]"], [(ROW, "[[0.01*f[0], 0.2], [0, 1]]")]),
    ([], ["limits.f[1]=[0, 1]"], [("[-5, [6, 7]]", "[[-5, 0], [6, 1]]")]),
    ([], ["limits.f[0]=null"], [("[-5, [6, 7]]", "[[null, -5], [inf, 7]]")]),
    (
        [],
        ["limits.f=[0, 1]", "limits.f.1=2", "limits.engine.max=3"],
        [("[-5, [6, 7]]", "[0, 2]"), ("max: 8", "max: 3")],
    ),
    ([], ["guess.f[0]=t", "guess.r[1]=null"], [("{f: -9*g, r: [t, 2*t]}", "{f: [t, 9*3.7], r[0]: t}")]),
    ([], ["constraints.0.keep=r[0] <= 1"], [("abs(r) <= [8, 9]", "r[0] <= 1")]),
]


@pytest.mark.parametrize(("before", "overrides", "changes"), CHANGES, ids=[str(case[1]) for case in CHANGES])
def test_an_override_is_the_same_as_editing_the_file(load, before, overrides, changes):
    expected = meaning(load(vectors(*changes)))
    assert meaning(load(vectors(*before), overrides)) == expected
    assert meaning(load(dump_problem(with_overrides(load(vectors(*before)), overrides)))) == expected


FAULTS = [
    ("r: 2, v", "r: 0, v", 2, "not a whole number from 1", "whole number"),
    ("r: 2, v", "r: 199, v", 2, "202 states are above the limit", "fewer"),
    ("r: 2, v", "r: beacon[0], v", 2, "free parameter", "not free"),
    ("[0, -3.7]", "[0, -3,7]", 5, "decimal comma", "3.7"),
    ("[0, -3.7]", "[]", 5, "empty", "at least one"),
    ("[0.5, 1]]", "[0.5, oops]]", 6, "unknown name", "declare"),
    ("mean: 0, std", "mean: [0, 0, 0], std", 7, "this is a vector of 2, but 'mean' is a vector of 3", "scalar for all"),
    ("  r: v\n", "  r: [v, 0]\n", 14, "this is a vector of 3, but r is a vector of 2", "a vector of 2"),
    ("  r: v\n", "  r[0]: v[0]\n", 13, "no entry for r[1]", "r[1]: 0"),
    ("  r: v\n", "  r: v\n  r[2]: 0\n", 15, "index 2 is outside a vector of 2", "start at 0"),
    ("-vent", "-f", 16, "expected a scalar, but found a vector of 2", "norm, dot or sum"),
    (ROW, "[0.1, 0.1]", 18, "a row or a column", "'noise'"),
    (ROW, "eye(3)", 18, "a 3 by 3 matrix, but v is a vector of 2", "2 rows"),
    (ROW, "eye(2)\n  mass: [1, 2, 3]", 18, "has 2 entries, but the row of mass has 3", "every row"),
    ("[0.3, 0.4]", "R", 19, "a 2 by 2 matrix, but v is a vector of 2", "a vector of 2"),
    ("std: [1, 2]", "std: [1, 2, 3]", 22, "a vector of 3, but what it measures is a vector of 2", "scalar"),
    ("cost: f @ R @ f", "cost: f^2", 23, "expected a scalar", "sum"),
    (MEAN, "[1, 2, 0, 0]", 26, "expected 5 entries", "[r[0], r[1], v[0], v[1], mass]"),
    (MEAN, "[g, g]", 26, "expected a vector of 5, for 3 states, but found a vector of 4", "order"),
    (MEAN, "{r: 0, mass: 1}", 26, "no entry for v", "each state"),
    (MEAN, "{r: 0, v: 0, mass: 1, file: a.csv}", 26, "cannot be read from a file here", "parameter"),
    ("[r, air]", "[r, r[1]]", 29, "duplicate state 'r[1]'", "once"),
    ("[r, air]", "[r, air[2]]", 29, "outside a vector of 2", "start at 0"),
    ("[r, air]", "[r, f[0]]", 29, "the control 'f[0]'", "limits"),
    ("r: R, air", "r: eye(3), air", 31, "a 3 by 3 matrix, but the covariance is a 2 by 2 matrix", "diagonal"),
    ("[8, 9]", "[8, 9, 1]", 33, "a vector of 2 does not match a vector of 3", "same shape"),
    ("abs(r) <=", "[r[0], 1] <=", 33, "a component of the constraint names no state", "policy"),
    ("[6, 7]", "[6, -7]", 35, "lower limit -5 of f[1] is not below", "[lowest, highest]"),
    ("norm: f,", "norm: [f, f[0]],", 36, "duplicate control 'f[0]'", "once"),
]


@pytest.mark.parametrize(("old", "new", "line", "cause", "fix"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_one_fault_gives_one_report(refusal, old, new, line, cause, fix):
    assert_one_report(refusal(vectors((old, new))), line, cause, fix)


@pytest.mark.parametrize("name", [*ARRAY_FUNCTIONS, "if", "noise", "tables", "file", "values"])
@pytest.mark.parametrize("replaced", ["omega", "u", "alpha", "gravity"])
def test_the_words_of_the_notation_are_free_as_names(load, name, replaced):
    problem = load(re.sub(rf"\b{replaced}\b", name, CLEAN))
    assert repr(content(problem)) == re.sub(rf"\b{replaced}\b", name, repr(content(load(CLEAN))))
    assert unused_names(problem) == []


def test_a_declared_name_can_still_be_called_on_a_vector(load, refusal):
    text = vectors(("  g:", "  sum: 2\n  norm: 3\n  noise: [1, 2]\n  g:"))
    problem = load(text, ["cost=sum*sum(f) + norm*norm(f) + noise[0]", "noise[0]=5"])
    assert evaluate(problem.running_cost, problem.parameters | {"f[0]": 3, "f[1]": 4}) == 34
    assert "write sum*(...) to multiply" in refusal(text, ["cost=sum(vent + 1)"])
