"""The Newton step's cone solver against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from covctl_cli.solver.steering.cone_program import Y, allocate_cone_program, solve_cone_program


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_clarabels_optimum(seed):
    rng = np.random.default_rng(seed)
    orders, rows = rng.integers(1, 5, rng.integers(1, 4)), int(rng.integers(0, 12))
    bounded = rng.random(len(orders)) < 0.7
    blocks = [np.array(np.triu_indices(order)).T + orders[:i].sum() for i, order in enumerate(orders)]
    pairs = np.vstack([blocks[i] for i in np.argsort(~bounded, kind="stable")])
    (a, b), order, inside = pairs.T, int(orders.sum()), np.flatnonzero(bounded.repeat(orders))
    size, weights = len(a) + rows, np.where(a == b, 1, np.sqrt(2))
    root = rng.standard_normal((size + 2, size)) * 10 ** rng.uniform(-1, 1, size)
    H, slope = root.T @ root, root.T @ rng.standard_normal(size + 2)

    program = allocate_cone_program(size, pairs, bounded.repeat(orders).astype(np.int64))
    program.H[:size, :size], program.b[:size] = H, slope
    solve_cone_program(program, 1e-10)

    gamma, y = cp.Variable((order, order), symmetric=True), cp.Variable(size)
    cone = [y[: len(a)] == cp.multiply(weights, gamma[a, b])]
    cone += [gamma[inside][:, inside] >> 0] if len(inside) else []
    cone += [y[len(a) :] >= 0] if rows else []
    peer = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(root @ y) - slope @ y), cone)
    peer.solve(solver=cp.CLARABEL)
    ours = program.vectors[Y, :size]
    assert 0.5 * ours @ H @ ours - slope @ ours == pytest.approx(peer.value, abs=1e-6)
    np.testing.assert_allclose(root @ ours, root @ y.value, atol=2e-3)
