"""Problems given as dicts."""

import json
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
import yaml

from covctl_cli.problem import ProblemError, evaluate, load_problem
from tests.problem.examples import CLEAN, content

theta, omega, u, alpha, t = sp.symbols("theta omega u alpha t")
AT = {"theta": 0.3, "omega": -1.25, "u": 0.7, "alpha": 0.04, "t": 2.0}


def data(**sections):
    return yaml.safe_load(CLEAN) | sections


def test_a_dict_reads_as_its_file_and_is_left_alone(load):
    source = data()
    assert content(load_problem(source, ["initial.mean.omega=0"])) == content(load(CLEAN))
    assert source == data()


def test_numpy_and_sympy_containers():
    problem = load_problem(
        data(
            states=sp.Matrix([theta, omega]),
            controls=u,
            parameters={alpha: Fraction(1, 25), "mass": np.int64(10), "c": Decimal("0.1"), "d": np.array(1 / 3)},
            dynamics=sp.Matrix([omega, -sp.sin(theta) + u]),
            diffusion=sp.Matrix([[0, 0], [alpha * u, 1]]),
            initial={"mean": sp.Matrix([[-sp.pi, sp.Rational(1, 3)]]), "std": (0.1, 0.2)},
            target={"mean": np.array([[1.0], [2.0]]), "covariance": np.eye(2) / 3},
            constraints=[{"keep": omega**2 <= 5, "risk": 0.01}],
            limits={u: (-sp.oo, np.inf)},
            guess={u: sp.cos(t)},
        )
    )
    assert problem.parameters == {"alpha": 0.04, "mass": 10, "c": 0.1, "d": 1 / 3}
    assert evaluate(problem.drift[1], AT) == pytest.approx(0.7 - math.sin(0.3))
    assert evaluate(problem.diffusion[1][0], AT) == pytest.approx(0.028)
    assert (problem.initial_mean.tolist(), problem.target.mean.tolist()) == ([-math.pi, 1 / 3], [1, 2])
    assert problem.target.covariance.tolist() == [[1 / 3, 0], [0, 1 / 3]]
    assert (problem.constraints[0].text, problem.lower[0], problem.guess[0, 0]) == ("omega^2 <= 5", -math.inf, 1)
    assert repr(json.loads(json.dumps(problem.document))) == repr(problem.document)  # plain data only


@pytest.mark.parametrize(
    "formula",
    [
        -(theta**2) / (3 * omega) - 2 * u,
        sp.sqrt(theta) * sp.E + theta ** sp.Rational(-2, 3) + sp.exp(-t),
        sp.Max(theta, u, 0) - sp.Min(omega, 1) * sp.Abs(omega) + sp.sign(omega),
        sp.atan2(theta, omega) + sp.erf(u) + sp.sec(u) * sp.cot(u) + sp.log(u, 10),
        (-2) ** t * sp.Float(0.1 + 0.2) + sp.Integer(10) ** 30 * theta**60,
    ],
    ids=str,
)
def test_sympy_expressions_keep_their_value(formula):
    problem = load_problem(data(cost=formula))
    assert evaluate(problem.running_cost, AT) == pytest.approx(float(formula.subs(AT)), rel=1e-13)


def test_states_written_as_functions_of_time():
    angle, rate = sp.Function("theta")(t), sp.Function("omega")(t)
    problem = load_problem(data(states=[angle, rate], dynamics={angle: rate, rate: u - angle}))
    assert [evaluate(entry, AT) for entry in problem.drift] == pytest.approx([-1.25, 0.4])


def endless():
    value = []
    value.append(value)
    return value


def doubled():
    value = theta
    for _ in range(30):
        value = sp.Pow(value, value, evaluate=False)
    return value


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: 1j, "not a real number"),
        (lambda: sp.I * theta, "not a real number"),
        (lambda: math.nan, "not finite"),
        (lambda: sp.oo * theta, "not finite"),
        (lambda: 10**5000, "not finite"),
        (lambda: True, "give a number"),
        (lambda: {1, 2}, "type set"),
        (lambda: len, "cannot be read"),
        (lambda: sp.gamma(theta), "'gamma' is not supported"),
        (lambda: sp.Piecewise((1, theta > 0), (0, True)), "'Piecewise' is not supported"),
        (lambda: sp.Symbol("theta + 1") * 2, "not a valid name"),
        (lambda: sp.Symbol("thetta"), "did you mean 'theta'"),
        (doubled, "100,000 terms"),
        (endless, "20 levels"),
        (lambda: np.broadcast_to(0.0, (10**6, 10**6)), "100,000 values"),
        (lambda: sp.SparseMatrix(10**5, 10**5, {}), "100,000 values"),
    ],
)
def test_values_that_cannot_be_read(make, words):
    with pytest.raises(ProblemError, match=f"(?s)^<dict>: .*{words}"):
        load_problem(data(cost={"running": make()}))
