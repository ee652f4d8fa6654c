"""Formulas in vectors and matrices, held against numpy."""

from random import Random

import numpy as np
import pytest

from covctl_cli.problem import ProblemError, dump_problem, evaluate, load_problem
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS, component_names
from tests.problem.examples import ROOT, content

GENERATOR = np.random.default_rng(0)
STATES = {"a": GENERATOR.normal(size=3), "b": GENERATOR.normal(size=4), "c": GENERATOR.normal(size=2), "s": 0.7}
PARAMETERS = {f"P{i}{j}": GENERATOR.normal(size=(i, j)) for i in (2, 3, 4) for j in (2, 3, 4)}
PARAMETERS |= {f"p{i}": GENERATOR.normal(size=i) for i in (2, 3, 4)} | {"k": 1.3}


def problem_with(section, formulas, parameters=PARAMETERS):
    data = {
        "states": {name: np.size(value) for name, value in STATES.items()},
        "controls": ["u"],
        "parameters": dict(parameters),
        "dynamics": "u",
        "cost": "u^2",
        "time": {"horizon": 1, "steps": 1},
        "initial": {"mean": 0, "std": 0},
    }
    return load_problem(data | {section: data.get(section, {}) | formulas})


def value_of(problem, name):
    point = dict(zip(problem.states, np.hstack(list(STATES.values())), strict=True)) | problem.parameters
    shape = problem.shapes.get(name, ())
    found = [point.get(each) or problem.definitions.get(each, 0.0) for each in component_names(name, shape)]
    return np.reshape([x if isinstance(x, float) else evaluate(x, point, problem.definitions) for x in found], shape)


class RandomFormulas:
    """Each as covctl's text, with the value that numpy gives it."""

    def __init__(self, seed, names):
        self.random, self.names = Random(seed), names

    def make(self, shape, depth):
        if depth == 0:
            name = self.random.choice([name for name, value in self.names.items() if np.shape(value) == shape])
            return name, np.asarray(self.names[name])
        template, function, *shapes = self.random.choice(self.rules(shape))
        texts, values = zip(*(self.make(each, depth - 1) for each in shapes), strict=True)
        return f"({template.format(*texts)})", np.asarray(function(*values))

    def rules(self, shape):
        n, m = (self.random.randint(2, 4) for _ in range(2))
        i, j = self.random.randrange(-n, n), self.random.randrange(m)
        rules = [
            ("{} + {}", np.add, shape, shape),
            ("{} - {}", np.subtract, (), shape),
            ("-{}*{}", lambda x, y: -x * y, shape, ()),
            ("{}/(2 + cos({}))", lambda x, y: x / (2 + np.cos(y)), shape, ()),
            ("{}/hypot({}, 1)" if len(shape) < 2 else "{}/cosh({})", self.over(len(shape) < 2), (), shape),
            ("atan2({}, {})", np.arctan2, shape, shape),
            ("clip({}, -1, abs({}))", lambda x, y: np.clip(x, -1, abs(y)), shape, ()),
            ("if({} < {} + 0.01, {}, {})", lambda x, y, p, q: np.where(x < y + 0.01, p, q), shape, (), shape, ()),
            ("if({} >= {} + 0.01, {}, {})", lambda x, y, p, q: np.where(x >= y + 0.01, p, q), (), (), shape, shape),
        ]
        if not shape:
            return [
                *rules[:4],
                ("{} @ {}", np.matmul, (n,), (n,)),
                ("dot({}, {})", np.dot, (n,), (n,)),
                ("norm({})", np.linalg.norm, self.random.choice([(n,), (n, m)])),
                ("sum({})", np.sum, self.random.choice([(n,), (n, m)])),
                ("max({}) - min({})", lambda x, y: x.max() - y.min(), (n,), (n, m)),
                ("trace({})", np.trace, (n, n)),
                ("cross({}, {})", lambda x, y: np.linalg.det([x, y]), (2,), (2,)),
                (f"{{}}[{i}]", lambda x: x[i], (n,)),
                (f"{{}}[{i}, {j}]", lambda x: x[i, j], (n, m)),
            ]
        rows, square = shape[0], (shape[0],) * 2
        rules += [
            ("{} @ {}", np.matmul, (rows, n), (n, *shape[1:])),
            ("solve({}, {})", self.solved, square, shape),
            (f"solve(eye({rows}) + {{0}} @ transpose({{0}}), {{1}})", self.solved_by_mass, square, shape),
            (f"{{}}[{4 - rows}:]", lambda x: x[4 - rows :], (4, *shape[1:])),
            ("{}[::-1]", lambda x: x[::-1], shape),
            (f"[{', '.join(['{}'] * rows)}]", lambda *x: np.array(x), *[shape[1:]] * rows),
            (f"{{}} + zeros({str(shape).strip('(,)')}) - ones({str(shape).strip('(,)')})", lambda x: x - 1, shape),
        ]
        if len(shape) == 2:
            rules += [("transpose({})", np.transpose, shape[::-1]), ("outer({}, {})", np.outer, shape[:1], shape[1:])]
            return rules + [("diag({})", np.diag, (rows,)), ("inv({})", self.solved, square)] * (shape == square)
        return [
            *rules,
            ("{}^2", np.square, shape),
            ("{} @ {}", np.matmul, (n,), (n, rows)),
            ("diag({})", np.diag, square),
            (f"{{}}[:, {j}]", lambda x: x[:, j], (rows, m)),
            (f"concat({{}}, {{}})[1:{rows + 1}]", lambda *x: np.hstack(x)[1 : rows + 1], (2,), (3,)),
            (f"[{{}}, {{}}][:{rows}]", lambda *x: np.hstack(x)[:rows], (), (3,)),
            *[("cross({}, {})", np.cross, shape, shape)] * 3 * (rows == 3),
        ]

    @staticmethod
    def over(is_root):
        return lambda x, y: x / (np.hypot(y, 1) if is_root else np.cosh(y))

    @staticmethod
    def solved(matrix, right=None):
        if np.linalg.cond(matrix) > 1e3:
            raise np.linalg.LinAlgError
        return np.linalg.inv(matrix) if right is None else np.linalg.solve(matrix, right)

    @staticmethod
    def solved_by_mass(factor, right):
        return np.linalg.solve(np.eye(len(factor)) + factor @ factor.T, right)


@pytest.mark.parametrize("section", ["definitions", "parameters"])
def test_random_formulas_agree_with_numpy(section):
    names = PARAMETERS | (STATES if section == "definitions" else {})
    maker, formulas, expected = RandomFormulas(1, names), {}, {}
    while len(formulas) < 250:
        shape = tuple(maker.random.randint(2, 4) for _ in range(maker.random.randrange(3)))
        try:
            text, value = maker.make(shape, maker.random.randint(1, 3))
        except np.linalg.LinAlgError:
            continue
        formulas[f"f{len(formulas)}"], expected[f"f{len(expected)}"] = text, value
    assert [name for name in ARRAY_FUNCTIONS if f"{name}(" not in " ".join(formulas.values())] == []
    problem = problem_with(section, formulas)
    for name, text in formulas.items():
        np.testing.assert_allclose(value_of(problem, name), expected[name], 1e-8, 1e-10, err_msg=text, strict=True)
    assert content(load_problem(problem.document)) == content(problem)


a, b, c, s = STATES.values()
COLUMN, ROW = np.array([[1.0], [2.0], [3.0]]), np.array([[4.0, 5.0, 6.0]])
P22, P23, P33 = (PARAMETERS[name] for name in ("P22", "P23", "P33"))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("[[P22, P23], [zeros(3, 2), P33]]", np.block([[P22, P23], [np.zeros((3, 2)), P33]])),
        ([["P22", "c"], [0, 0, 1]], np.block([[P22, c[:, None]], [0, 0, 1]])),
        ([0, "a"], [0, *a]),
        ("[b, a]", [*b, *a]),
        ("P33 @ a + column @ s", P33 @ a + s * COLUMN.ravel()),
        ("P33 @ a + column*s - row", P33 @ a + s * COLUMN.ravel() - ROW.ravel()),
        ("column @ transpose(column)", COLUMN @ COLUMN.T),
        ("transpose(row) @ row", ROW.T @ ROW),
        ("row[2] + column[1] + s[0] + s @ k @ s", 8 + s + 1.3 * s * s),
        ("(P33 @ row)[:] + cross(column, row)", P33 @ ROW[0] + np.cross(COLUMN.ravel(), ROW[0])),
        ("transpose(a) @ P33 @ a", a @ P33 @ a),
        ("b[n - 1] + sum(eye(n))", b[3] + 4),
        ("if(k > 1.3, 1/(k - 1.3), 2) + if(s <= 0.7, 1, 0) + if(s < 0.7, 10, 0) + if(s > 0, s, sqrt(-s))", 3 + s),
        ("solve([[0, s], [s, 0]], c)", c[::-1] / s),
        (
            "solve([[s - 0.7, 1, 0, 0], [1, s, 0, 0], [0, 0, 0, s], [0, 0, 1, 0]], b)",
            [b[1] - s * b[0], b[0], b[3], b[2] / s],
        ),
    ],
    ids=str,
)
def test_blocks_rows_columns_and_pivots(formula, expected):
    problem = problem_with("definitions", {"f": formula}, PARAMETERS | {"column": COLUMN, "row": ROW, "n": 4})
    np.testing.assert_allclose(value_of(problem, "f"), np.array(expected), rtol=1e-12, strict=True)


@pytest.mark.parametrize(
    ("formula", "cause", "fix"),
    [
        ("P23 @ b", "in 'P23 @ b', a 2 by 3 matrix cannot multiply a vector of 4", "transpose"),
        ("s + 2*(a + b)", "in 'a + b', a vector of 3 does not match a vector of 4", "same shape"),
        ("P33 + a", "a vector of 3 does not match a 3 by 3 matrix", "same shape"),
        ("P33*a", "* stands between a 3 by 3 matrix and a vector of 3", "a @ b"),
        ("a/a", "/ stands between a vector of 3 and a vector of 3", "diag(1/b) @ a"),
        ("a.*a", "'.*' is not part", "diag(a) @ b"),
        ("P33^2", "ambiguous", "A @ A"),
        ("a @ transpose(a)", "ambiguous", "outer(a, b)"),
        ("norm(a, 1)", "order or a component", "sum(abs(v))"),
        ("k @ P33", "a scalar cannot multiply a 3 by 3 matrix", "write *"),
        ("a[3]", "the index 3 is outside a vector of 3", "start at 0"),
        ("a[1:4]", "outside a vector of 3", "0:3 is all"),
        ("a[2:1]", "holds nothing", "start at 0"),
        ("a[0, 1]", "cannot take 2 indices", "r[0]"),
        ("a[0.5]", "an index is 0.5", "whole number"),
        ("a[s]", "cannot depend on 's'", "whole number"),
        ("a(1)", "not a function", "a[0]"),
        ("a[1", "never closed", "']'"),
        ("P33'", "unexpected", "transpose(A)"),
        ("[1, 2; 3, 4]", "unexpected ';'", "[[1, 0], [0, 1]]"),
        ("2*[[1, 2], [3, 4, 5]]", "a vector of 3 cannot stand under a vector of 2", "one length"),
        ([[1, 2], [3, 4, 5]], "a vector of 3 cannot stand under a vector of 2", "one length"),
        ("[P22, P33]", "a 3 by 3 matrix cannot stand beside a 2 by 2 matrix", "one height"),
        ("cross(a, b)", "a vector of 3 and a vector of 4", "same length"),
        ("dot(P33, a)", "a 3 by 3 matrix and a vector of 3", "write @"),
        ("solve(P23, c)", "square matrix, but has a 2 by 3 matrix", "as many rows"),
        ("solve(P33, b)", "a 3 by 3 matrix and a vector of 4", "as many rows"),
        ("solve(outer(p3, p3), a)", "singular", "inverse"),
        ("solve([[s, 0], [1, 0]], c)", "singular", "inverse"),
        ("sum(a, b)", "cannot take 2 arguments", "sum([a, b, c])"),
        ("max(s)", "2 or more arguments", "vector"),
        ("if(s, 1, 2)", "one comparison and two values", "if(a < b, c, d)"),
        ("if(s == 1, 1, 2)", "one comparison", "<="),
        ("eye(0)", "a size is 0", "1 or more"),
        ("eye(1000)", "limit of 40,000 entries", "smaller"),
        ("zeros(1e12, 1e12)", "limit of 40,000 entries", "smaller"),
        ("(s*ones(100, 100)) @ ones(100, 100)", "limit of 300,000", "under 'parameters'"),
        ("1/zeros(2)", "divides by zero", "non-zero"),
    ],
    ids=str,
)
def test_a_mistake_names_its_place_and_the_shapes(formula, cause, fix):
    with pytest.raises(ProblemError) as caught:
        problem_with("definitions", {"f": formula})
    first, _, last = str(caught.value).split("\n")
    assert first.startswith("<dict>: definitions.f: ") and cause in first and fix in last


def arm(links):
    changes = {"states": {"angle": links, "rate": links}, "controls.torque": links, "target": None}
    changes |= {"length": np.linspace(0.3, 0.1, links), "mass": np.ones(links), "motors": f"eye({links})"}
    return load_problem(
        ROOT / "problems/arm_three_link.yaml", changes | {"reach": f"{np.tri(links).tolist()} @ diag(length)"}
    )


def test_a_mass_matrix_is_solved_in_a_cubic_number_of_terms():
    def terms(problem):
        return [node for each in (*problem.definitions.values(), *problem.drift) for node in walk(each)]

    seven = terms(arm(7))
    assert len(seven) < 4000 and len(terms(arm(14))) < 8 * len(seven)
    assert "where" not in {getattr(node, "operator", "") for node in seven}


def test_the_arm_gains_the_energy_that_its_motors_put_in():
    problem, random = arm(7), np.random.default_rng(1)
    angle, rate, torque = random.normal(size=(3, 7))
    point = problem.parameters | dict(zip(problem.states + problem.controls, [*angle, *rate, *torque], strict=True))
    acceleration = np.array([evaluate(each, point, problem.definitions) for each in problem.drift[7:]])

    def energy(time):
        q, w, length = angle + time * rate, rate + time * acceleration, np.linspace(0.3, 0.1, 7)
        velocities = np.cumsum(1j * length * w * np.exp(1j * q))
        return (abs(velocities) ** 2 / 2 + 9.81 * np.cumsum(length * np.sin(q))).sum()

    assert (energy(1e-7) - energy(-1e-7)) / 2e-7 == pytest.approx((torque - 0.1 * rate) @ rate, rel=1e-5)


def test_other_values_of_a_matrix_give_the_same_expressions(load):
    formulas = {"f": "solve(P33, P33 @ a) + solve(diag(a) + P33, p3)"}
    first, second = (problem_with("definitions", formulas, {"P33": P, "p3": P[0]}) for P in (P33, np.eye(3)))
    assert (first.definitions, list(first.parameters)) == (second.definitions, list(second.parameters))
    assert content(load(dump_problem(second))) == content(second)
