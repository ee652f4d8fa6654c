"""Compiled tables, `if` and `solve` against NumPy's values of the same expressions, and their finite differences."""

import numpy as np
import pytest

from covctl_cli.model.compiled import compile_model
from covctl_cli.model.equations import equations_of
from covctl_cli.model.parts import DYNAMICS, FIRST, SECOND
from covctl_cli.problem import with_overrides
from tests.model.models import outputs_at, problem_with
from tests.model.test_derivatives import differenced, in_numpy


def tables(seed, rows, columns):
    random = np.random.default_rng(seed)
    x, y = np.sort(random.uniform(0, 1, rows)), np.sort(random.uniform(0, 1, columns))
    return {
        "line": {"x": x, "values": random.normal(size=rows)},
        "sheet": {"x": x, "y": y, "values": random.normal(size=(rows, columns))},
    }


@pytest.fixture(scope="module")
def problem():
    return problem_with(
        {
            "x": "line(x*y + t/4) + sheet(y, 0.5)",
            "y": "sheet(x - u/4, line(y)^2)",
            "w": "if(x > 0, sqrt(x), u*w^2)",
            "p": "z[2]",
        },
        tables=tables(0, 6, 4),
        definitions={"z": "solve([[x, 2, 0, 0], [3, y, w, 0], [0, u, 4, 1], [0, 0, 1, 5]], [1, p, u, 0])"},
        cost="sheet(abs(w), u)",
    )


@pytest.mark.parametrize("sizes", [(6, 4), (2, 9), (17, 2)])
def test_values_and_derivatives_inside_and_beyond_tables_of_any_size(problem, sizes):
    changed = with_overrides(problem, {"tables": tables(1, *sizes)})
    model, points = compile_model(changed), np.random.default_rng(0).uniform(-0.3, 1.3, (6, 101))
    assert model.parts.tolist() == compile_model(problem).parts.tolist()
    family, values = model.dynamics, in_numpy(changed, "dynamics")
    found = outputs_at(model, DYNAMICS + FIRST, points)
    np.testing.assert_allclose(found[: family.outputs], values(points), rtol=1e-9, atol=1e-10)

    def slopes(points):
        return outputs_at(model, DYNAMICS + FIRST, points)[family.outputs :][: len(family.first)]

    np.testing.assert_allclose(slopes(points), differenced(values, 1e-7)(points)[*family.first.T], rtol=1e-4, atol=1e-4)
    rows = [family.first.tolist().index([output, a]) for output, a, _ in family.second.tolist()]
    expected = differenced(slopes, 1e-7)(points)[rows, family.second[:, 2]]
    np.testing.assert_allclose(
        outputs_at(model, DYNAMICS + SECOND, points)[: len(rows)], expected, rtol=1e-4, atol=1e-3
    )


def test_a_table_of_nan_is_nan_and_reads_nothing_outside_itself(problem):
    points = np.full((6, 4), 0.5)
    points[0] = [np.nan, np.inf, -np.inf, 1e300]
    values = outputs_at(compile_model(problem), DYNAMICS, points)
    assert np.isnan(values[:2, 0]).all() and not (abs(values[0, 1:]) < 1e200).any()


def test_the_numbers_of_a_table_are_not_part_of_what_is_compiled(problem):
    other = with_overrides(problem, ["line.values[0]=123.456"])
    assert ascii(equations_of(other)[0]) == ascii(equations_of(problem)[0])
    assert 123.456 in equations_of(other)[1]
