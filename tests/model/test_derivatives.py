"""The generated code against NumPy's values of the same expressions, and their finite differences."""

import numpy as np
import pytest

from covctl_cli.model.compiled import compile_model
from covctl_cli.model.parts import DYNAMICS, FIRST, NOISE_RATE, SECOND
from covctl_cli.problem import evaluate
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import FUNCTIONS, Operation
from tests.model.models import outputs_at, problem_with

FAMILIES = ("dynamics", "diffusion", "terminal", "constraints")
STEP = 1e-4


@pytest.fixture(scope="module")
def problem():
    return problem_with(
        {
            "x": "sin(x*y) + cos(u*t)*tan(w) + asin(x*w) - acos(y*u) + atan(inner)",
            "y": "sinh(x)*cosh(y) + tanh(gain*u*w) + asinh(outer) + acosh(2 + x*u) + atanh(y*w)",
            "w": "exp(-x*u)*log(1 + y) + sqrt(x + w) + erf(y*u) + atan2(y - 0.5, x - 0.5) + atan2(w, -2)",
            "p": "p^order + x^y + 2^u + w^-3 + x^2.5 + y^-0.5 + u^(1/3) + (p - 1)^7 + x/y",
        },
        parameters={"gain": 1.7, "order": 3},
        definitions={"inner": "x^2 - gain*y", "outer": "inner*u + sin(inner)"},
        diffusion={"x": ["x^2*u", 0.3], "w": ["gain*sin(w*y)", "t*outer"]},
        cost={
            "running": "abs(x - 0.5)*u^2 + sign(y - 0.5)*w^2 + min(x^2, y, u*w) + max(x*y, w^2, 0.2) + norm(x, u, y*w)",
            "terminal": "exp(x*y) + t*w^4",
        },
        constraints=[{"keep": "x*y <= u^2", "risk": 0.1}, {"keep": "outer >= w", "risk": 0.1}],
    )


@pytest.fixture(scope="module")
def points():
    return np.random.default_rng(0).uniform(0.2, 0.8, (6, 23))


def expressions_of(problem, family):
    return {
        "dynamics": [*problem.drift, problem.running_cost],
        "diffusion": [*problem.diffusion[0], *problem.diffusion[2]],
        "terminal": [problem.terminal_cost],
        "constraints": [constraint.excess for constraint in problem.constraints],
    }[family]


def in_numpy(problem, family):
    def values(points):
        named = {**problem.parameters, **dict(zip((*problem.states, "u", "t"), points, strict=True))}
        rows = [evaluate(expression, named, problem.definitions) for expression in expressions_of(problem, family)]
        return np.array([np.broadcast_to(row, points.shape[1]) for row in rows])

    return values


def differenced(function, step=STEP):
    """Central differences in each state and the control, along a new axis before the points'."""

    def slopes(points):
        moves = step * np.eye(len(points))[:-1, :, None]
        return np.stack([function(points + move) - function(points - move) for move in moves], axis=-2) / (2 * step)

    return slopes


def test_these_expressions_use_every_supported_function(problem):
    nodes = [node for expression in expressions_of(problem, "dynamics") for node in walk(expression)]
    assert {node.operator for node in nodes if isinstance(node, Operation)} >= set(FUNCTIONS)


@pytest.mark.parametrize("name", FAMILIES)
def test_values_agree_with_numpy(problem, points, name):
    model = compile_model(problem)
    family, expected = getattr(model, name), in_numpy(problem, name)(points)
    for part in (family.part, family.part + FIRST):
        np.testing.assert_allclose(outputs_at(model, part, points)[: family.outputs], expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", FAMILIES)
def test_first_derivatives_agree_with_finite_differences(problem, points, name):
    model = compile_model(problem)
    family, expected = getattr(model, name), differenced(in_numpy(problem, name))(points)
    found = np.zeros_like(expected)
    found[*family.first.T] = outputs_at(model, family.part + FIRST, points)[family.outputs :][: len(family.first)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_second_derivatives_agree_with_finite_differences(problem, points, name):
    model = compile_model(problem)
    family, expected = getattr(model, name), differenced(differenced(in_numpy(problem, name)))(points)
    found, (output, a, b) = np.zeros_like(expected), family.second.T
    found[output, a, b] = found[output, b, a] = outputs_at(model, family.part + SECOND, points)[: len(output)]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_the_noise_rate_sums_the_squared_slopes_of_each_row_in_its_own_state(problem, points):
    x, y, w, _, u, _ = points
    expected = (2 * x * u) ** 2 + (1.7 * y * np.cos(w * y)) ** 2
    np.testing.assert_allclose(outputs_at(compile_model(problem), NOISE_RATE, points)[0], expected, rtol=1e-12)


def test_a_power_whose_exponent_is_a_parameter_has_derivatives_at_zero(problem, points):
    model, at_zero = compile_model(problem), points * (np.arange(6) != 3)[:, None]
    first = outputs_at(model, DYNAMICS + FIRST, at_zero)[model.dynamics.outputs :]
    second = outputs_at(model, DYNAMICS + SECOND, at_zero)
    # Of p^3 + (p - 1)^7.
    np.testing.assert_allclose(first[model.dynamics.first.tolist().index([3, 3])], 7)
    np.testing.assert_allclose(second[model.dynamics.second.tolist().index([3, 3, 3])], -42)
