"""An override gives the same problem as that change in the file."""

import numpy as np
import pytest

from covctl_cli.problem import ProblemError, with_overrides
from tests.problem.examples import CLEAN, content, edited

COVARIANCE = "covariance: [[0.04, 0.01], [0.01, 0.09]]"
CHANGES = [
    (["mass=2"], [("mass: 10", "mass: 2")]),
    (["mass=1", " mass = 010·2 "], [("mass: 10", "mass: 20")]),
    (["parameters.mass=1/alpha"], [("mass: 10", "mass: 25")]),
    (["gravity=max(theta, 0)"], [("4*sin(theta)", "max(theta, 0)")]),
    (["Time.Horizon=5"], [("horizon: 4", "horizon: 5")]),
    (["time.steps=50"], [("dt: 0.01", "steps: 50")]),
    (["time.steps=50", "time.dt=0.1"], [("horizon: 4, dt: 0.01", "horizon: 5, steps: 50")]),
    (["time.scheme=euler"], [("dt: 0.01", "dt: 0.01, scheme: euler")]),
    (["target.std=[1, 2]"], [(COVARIANCE, "std: [1, 2]")]),
    (["initial.covariance=[[1, 0], [0, 2]]"], [("std: [0.1, 0.2]", "covariance: [1, 2]")]),
    (["initial.mean.omega=3"], [("[-pi, 0]", "[-pi, 3]")]),
    (["initial.mean[1]=3", "initial.std.0=1"], [("[-pi, 0]", "[-pi, 3]"), ("[0.1, 0.2]", "[1, 0.2]")]),
    (["target.covariance.omega.omega=1"], [("0.09", "1")]),
    (["dynamics.theta=-omega"], [("theta: omega", "theta: -omega")]),
    (["diffusion.theta=[atan2(u, 1), 0]"], [("diffusion:", "diffusion:\n  theta: [atan2(u, 1), 0]")]),
    (["diffusion.omega.1=2"], [("0.0001", "2")]),
    (["constraints.0.keep=omega >= -1"], [("omega <= 5", "omega >= -1")]),
    (["constraints.1={keep: u <= 1, risk: 0.1}"], [("limits:", "  - {keep: u <= 1, risk: 0.1}\nlimits:")]),
    (["limits.u.1=inf"], [("[-5, 6]", "[-5, null]")]),
    (["limits=null", "guess=null"], [("limits: {u: [-5, 6]}\nguess: {u: 0.5*sin(t)}\n", "")]),
    (["solver.method=gradient"], [("seed: 3", "seed: 3, method: gradient, tolerance: 0.1")]),
    (["description=a: b # c"], [("A test.", "'a: b # c'")]),
    (["parameters.k=2", "cost.terminal=k"], [("mass: 10", "mass: 10\n  k: 2"), ("theta^2", "k")]),
    ({"mass": np.float32(2), "initial.mean": np.ones(2)}, [("mass: 10", "mass: 2"), ("[-pi, 0]", "[1, 1]")]),
    ({"initial.mean": "[1, 1]", "cost.terminal": None}, [("[-pi, 0]", "[1, 1]"), ("theta^2", "0")]),
]


@pytest.mark.parametrize(("overrides", "changes"), CHANGES, ids=[str(overrides) for overrides, _ in CHANGES])
def test_same_as_editing_the_file(load, overrides, changes):
    expected, original = content(load(edited(*changes))), load(CLEAN)
    assert content(load(CLEAN, overrides)) == expected
    assert content(with_overrides(original, overrides)) == expected
    assert original.document == load(CLEAN).document


def test_what_depends_on_a_parameter_follows_it(load):
    problem = load(edited(("alpha: 0.04", "alpha: 1/mass"), ("[-pi, 0]", "[mass, 0]"), ("dt: 0.01", "steps: 10*mass")))
    changed = with_overrides(problem, {"mass": 4})
    assert (changed.parameters["alpha"], changed.initial_mean[0], changed.steps) == (0.25, 4, 40)


def test_lenient_forms_can_be_overridden(load):
    text = edited(
        ("time: {horizon", "TIME: {Horizon"), ("[-pi, 0]", "{Omega: 0, theta: 1}"), ("{u: [-5, 6]}", "[-5, 6]")
    )
    problem = load(text, ["time.horizon=2", "initial.mean.omega=7", "initial.mean.0=8", "limits.u=[0, 1]"])
    assert (problem.horizon, problem.initial_mean.tolist(), problem.upper[0]) == (2, [8, 7], 1)


def test_an_alias_is_changed_only_where_it_is_named(load):
    problem = load(edited(("[-pi, 0]", "&m [1, 2]"), ("mean: [0, 1]", "mean: *m")), ["target.mean.0=5"])
    assert (problem.initial_mean.tolist(), problem.target.mean.tolist()) == ([1, 2], [5, 2])


def test_an_override_can_mend_the_file(load):
    assert load(edited(("mass: 10", "mass:")), ["mass=3"]).parameters["mass"] == 3


@pytest.mark.parametrize(
    ("override", "cause", "fix"),
    [
        ("mass", "KEY=VALUE", "mass=2"),
        ("mass=", "KEY=VALUE", "mass=2"),
        ("mas=1", "unknown parameter or key 'mas'", "'mass'"),
        ("MASS=1", "unknown parameter", "'mass'"),
        ("parameters.mas=1", "unknown name 'mas'", "'mass'"),
        ("horizon=1", "unknown parameter", "'time.horizon'"),
        ("theta=1", "unknown parameter", "initial.mean.theta"),
        ("tiem.dt=1", "unknown parameter or key", "'time'"),
        ("time.horizn=1", "unknown key 'horizn'", "'horizon'"),
        ("time..dt=1", "not a valid key", "time.horizon"),
        ("time.dt.x=1", "single value", "time.dt"),
        ("initial.mean.omga=1", "none is 'omga'", "'omega'"),
        ("initial.mean.2=1", "has 2 entries", "from 0"),
        ("constraints.5.risk=0.1", "has 1 entry", "from 0"),
        ("mass=0,5", "decimal comma", "0.5"),
        ("mass=2alpha", "operator is missing", "2*alpha"),
        ("mass=9^9^9^9", "not finite", "limit"),
        ("mass=nan", "not finite", "finite"),
        ("time.dt=0.03", "does not divide", "steps"),
        ("initial.mean=[1]", "expected 2 entries", "[theta, omega]"),
        ("initial.mean=[1, 2", "not valid YAML", "close"),
        ("cost.terminal=u", "terminal cost", "running"),
    ],
)
def test_faults_name_the_override(refusal, override, cause, fix):
    message = refusal(CLEAN, [override])
    assert message.startswith(f"--set {override}: ")
    assert message.count("fix: ") == 1
    assert cause in message.split("\n")[0]
    assert fix in message.split("\n")[-1]


def test_a_fault_that_an_override_causes_elsewhere(load):
    with pytest.raises(ProblemError, match=r"problem 'swing': dynamics.omega: u/mass divides by zero.*mass = 0"):
        with_overrides(load(CLEAN), {"mass": 0})
