"""The Newton systems that are never formed, against the dense ones, which finite differences and Clarabel hold."""

import numpy as np
import pytest

from benchmarks.problems import chain
from covctl_cli import load_problem, solve
from covctl_cli.solver.matrix_free import gram as gram_module
from covctl_cli.solver.matrix_free import kronecker
from covctl_cli.solver.matrix_free.innovations import OutputCovariance
from covctl_cli.solver.matrix_free.interior_point import MatrixFreeProgram
from covctl_cli.solver.refinement import sampled_problem
from covctl_cli.solver.steering import newton
from covctl_cli.solver.steering.cone_program import Y, allocate_cone_program, solve_cone_program
from tests.solver.plants import FENCED_CART, benchmark, shipped
from tests.solver.test_dual_hessian import ADDITIVE, CONSTRAINED, measured_dual

CASES = ADDITIVE | {name: CONSTRAINED[name] for name in ("fences", "limits")}
CASES["fences and a waypoint, on substeps"] = lambda: load_problem(
    FENCED_CART, {"time.scheme": "sde", "waypoints": [{"at": 1, "std": [0.1, 0.1], "match": "at_most"}]}
)


def formed(gram):
    return np.array([gram.times(unit) for unit in np.eye(gram.size)])


def form_no_matrix(monkeypatch):
    monkeypatch.setattr(gram_module, "DENSE_ANYWAY", 0)
    monkeypatch.setattr(gram_module, "PRODUCTS", 0)
    monkeypatch.setattr(newton, "allocate_cone_program", None)
    monkeypatch.setattr(sampled_problem, "Metric", None)


@pytest.fixture
def all_terms(monkeypatch):
    monkeypatch.setattr(kronecker, "TERM_ERROR", 1e-12)
    monkeypatch.setattr(kronecker, "MAX_TERMS", 1000)


@pytest.mark.parametrize("case", CASES)
def test_the_operator_is_the_duals_hessian(case, all_terms):
    step = newton.Newton(*measured_dual(CASES[case]()))
    expected = step.hessian()
    units = np.sqrt(np.outer(expected.diagonal(), expected.diagonal())) + 1e-9 * expected.max()
    np.testing.assert_allclose(formed(step.gram()) / units, expected / units, rtol=0, atol=1e-7)


def test_a_few_terms_stand_for_all_the_steps_in_every_direction():
    step = newton.Newton(*measured_dual(load_problem(chain(4))))
    gram, root = step.gram(), np.linalg.inv(np.linalg.cholesky(step.hessian()))
    assert len(gram.kronecker.A) <= kronecker.MAX_TERMS < step.workspace.steps / 8
    np.testing.assert_allclose(np.linalg.eigvalsh(root @ formed(gram) @ root.T), 1, atol=0.05)


@pytest.mark.parametrize("case", CASES)
def test_the_program_has_the_dense_ones_optimum(case):
    _, dual = measured = measured_dual(CASES[case]())
    gram = newton.Newton(*measured).gram()
    ridge = 1e-4 * gram.diagonal + 1e-12 * gram.diagonal.max()
    ridge[gram.entries] = ridge[gram.entries].min()
    H = formed(gram) + np.diag(ridge)
    b = np.linalg.cholesky(H) @ np.random.default_rng(1).standard_normal(len(H))
    dense = allocate_cone_program(len(H), dual.pairs, dual.at_most)
    dense.H[: len(H), : len(H)], dense.b[: len(H)] = H, b
    solve_cone_program(dense, 1e-10)
    difference = MatrixFreeProgram(gram, ridge).solve(b, 1e-9) - dense.vectors[Y, : len(H)]
    assert difference @ H @ difference < 1e-7


@pytest.mark.parametrize("seed", range(5))
def test_the_filter_inverts_the_covariance_of_a_process(seed):
    rng = np.random.default_rng(seed)
    n, m, count, outputs = *rng.integers(1, 6, 2), 7, 15
    maps, steps = rng.normal(size=(2, count, n, n + m)) / 2, rng.integers(0, count + 1, outputs)
    slopes, covariance = rng.normal(size=(outputs, 2, n + m)), np.zeros((outputs, outputs))
    for each in range(2):
        inputs, x = np.eye((count + 1) * m).reshape(count + 1, m, -1), [np.zeros((n, (count + 1) * m))]
        for k in range(count):
            x.append(maps[each, k] @ np.vstack((x[k], inputs[k])))
        loadings = np.array([h @ np.vstack((x[k], inputs[k])) for h, k in zip(slopes[:, each], steps, strict=True)])
        covariance += loadings @ loadings.T
    process = OutputCovariance(tuple(maps), slopes, steps)
    ridge, b = rng.uniform(0.01, 1, outputs), rng.normal(size=outputs)
    np.testing.assert_allclose(process.variances(), covariance.diagonal(), rtol=1e-10)
    np.testing.assert_allclose(process.inverse(ridge)(b), np.linalg.solve(covariance + np.diag(ridge), b), rtol=1e-8)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(lambda: shipped("pendulum"), id="an exact spread"),
        pytest.param(lambda: shipped("corridor"), id="chance constraints"),
        pytest.param(lambda: shipped("pendulum_limited"), id="limits"),
        pytest.param(lambda: shipped("pendulum_encoder"), id="a sensor"),
        pytest.param(lambda: benchmark("wall"), id="a risk over the path, and no target"),
    ],
)
def test_a_whole_solve_finds_the_same_cost_without_forming_a_matrix(problem, monkeypatch):
    dense = solve(problem())
    form_no_matrix(monkeypatch)
    run = solve(problem())
    assert run.status == dense.status == "solved"
    assert run.cost == pytest.approx(dense.cost, rel=3e-3)


@pytest.mark.parametrize(
    ("overrides", "status"),
    [
        pytest.param({"noise": 0, "initial.std": [0, 0], "top": 0.7}, "solved", id="a joint row with no cell"),
        pytest.param({"noise": 1e150}, "infeasible", id="a Hessian that overflows"),
    ],
)
def test_a_degenerate_system_ends_as_the_dense_one_does(overrides, status, monkeypatch):
    problem = FENCED_CART | {"constraints": [each | {"over": "path"} for each in FENCED_CART["constraints"]]}
    overrides = overrides | {"solver.samples": 4096}
    dense = solve(problem, overrides)
    form_no_matrix(monkeypatch)
    run = solve(problem, overrides)
    assert run.status == dense.status == status
    assert run.cost == pytest.approx(dense.cost, rel=3e-3)
