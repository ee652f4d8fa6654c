"""No function turns a value that is not a number into one that is, compiled or in NumPy."""

import numpy as np
import pytest

from covctl_cli.model.compiled import compile_model, outputs_at
from covctl_cli.model.parts import CONSTRAINTS, DIFFUSION, DYNAMICS, TERMINAL
from covctl_cli.problem import evaluate
from covctl_cli.problem.formulas.expression import FUNCTIONS
from tests.model.models import problem_with

FORMULAS = [
    *(f"{name}(root)" for name, arguments in FUNCTIONS.items() if arguments == 1),
    *(f"{name}({a}, {b})" for name in ("min", "max", "atan2", "norm") for a, b in (("root", "u"), ("u", "root"))),
    *("clip(root, 0, 1)", "clip(u, root, 9)", "clip(u, -9, root)", "min(u, 1, root)", "norm(1/(u - 1), root)"),
    *("root^0", "1^root", "root^(u - 1)", "u^root", "(u - 1)^root"),
]
HIDING = "min(1, root) + max(1, root)"


@pytest.fixture(scope="module")
def problem():
    """With u = 1 and x0 = -1, `root` is not a number."""
    return problem_with(
        {f"x{i}": formula for i, formula in enumerate(FORMULAS)},
        definitions={"root": "sqrt(x0)"},
        diffusion={"x1": [HIDING]},
        cost={"running": f"u^2 + {HIDING}", "terminal": HIDING},
        constraints=[{"keep": f"{HIDING} <= 5", "risk": 0.1}],
    )


def compiled_at(problem, part, x0):
    z = np.ones((1, len(FORMULAS) + 1))
    z[0, 0] = x0
    return outputs_at(compile_model(problem), part, z, 0.0)[0]


def test_no_compiled_function_hides_it(problem):
    values = compiled_at(problem, DYNAMICS, -1.0)
    assert [name for name, value in zip([*FORMULAS, "cost"], values, strict=False) if not np.isnan(value)] == []


@pytest.mark.parametrize("part", [DIFFUSION, TERMINAL, CONSTRAINTS])
def test_no_part_of_a_problem_hides_it(problem, part):
    assert np.isnan(compiled_at(problem, part, -1.0)[0])
    assert compiled_at(problem, part, 4.0)[0] == (-2 if part == CONSTRAINTS else 3)


def test_numpy_does_not_hide_it(problem):
    values = [evaluate(formula, {"x0": -1.0, "u": 1.0}, problem.definitions) for formula in problem.drift]
    assert [name for name, value in zip(FORMULAS, values, strict=True) if not np.isnan(value)] == []
