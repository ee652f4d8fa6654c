"""solve(M, b) as a straight line of named steps, whose number grows with the cube of the size and no faster."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.arithmetic import difference, negated, product, quotient, total, where
from covctl_cli.problem.formulas.expression import ONE, ZERO, Expression
from covctl_cli.problem.formulas.notation import Entries, entries_of
from covctl_cli.problem.formulas.parser import FormulaError

Namer = Callable[[Expression], Expression]
Rows = list[list[Expression]]

LARGEST_BY_COFACTORS = 3
_WORST_CONDITION = 1e14


def singular() -> FormulaError:
    return FormulaError("the matrix is singular", "give a matrix that has an inverse")


def inverse_of(matrix: Array) -> Array:
    """Raises FormulaError if there is none, in whatever units its rows and columns are."""
    with np.errstate(all="ignore"):
        rows = abs(matrix).max(axis=1, keepdims=True)
        columns = abs(matrix / rows).max(axis=0, keepdims=True)
        scaled = matrix / rows / columns
        if not np.isfinite(scaled).all() or not np.linalg.cond(scaled) < _WORST_CONDITION:
            raise singular()
        inverse = np.linalg.inv(scaled) / columns.T / rows.T
    if not np.isfinite(inverse).all():
        raise singular()
    return inverse


def needs_no_pivoting(samples: Array) -> bool:
    """Whether a matrix is symmetric and positive definite, as a mass matrix is, at each of some points."""
    samples = samples[np.isfinite(samples).all(axis=(1, 2))]
    if not len(samples) or not np.allclose(samples, samples.mT, rtol=1e-9, atol=1e-12 * abs(samples).max()):
        return False
    return bool(np.linalg.eigvalsh(samples).min() > 0)


def by_cofactors(matrix: Entries, right: Entries, named: Namer) -> Entries:
    """Smooth wherever the matrix has an inverse. For 2 or 3 rows."""
    size = len(matrix)

    def cofactor(i: int, j: int) -> Expression:
        if size == 2:
            return matrix[1 - i, 1 - j] if i == j else negated(matrix[1 - i, 1 - j])
        (a, b), (c, d) = matrix[np.ix_([(i + 1) % 3, (i + 2) % 3], [(j + 1) % 3, (j + 2) % 3])]
        return named(difference(product(*sorted((a, d), key=repr)), product(*sorted((b, c), key=repr))))

    cofactors = entries_of((cofactor(i, j) for i, j in np.ndindex(size, size)), (size, size))
    determinant = named(total(map(product, matrix[0], cofactors[0])))
    if determinant == ZERO:
        raise singular()
    solution = (total(map(product, cofactors[:, i], right[:, j])) for i, j in np.ndindex(right.shape))
    return entries_of((quotient(entry, determinant) for entry in solution), right.shape)


def by_elimination(matrix: Entries, right: Entries, named: Namer, *, pivoting: bool) -> Entries:
    size = len(matrix)
    rows: Rows = np.hstack([matrix, right]).tolist()
    is_symmetric = not pivoting and bool((matrix == matrix.T).all())
    reciprocals = []
    for k in range(size):
        for i in range(k + 1, size if pivoting else 0):
            _raise_larger(rows, k, i, named)
        if rows[k][k] == ZERO:
            raise singular()
        reciprocals.append(named(quotient(ONE, rows[k][k])))
        for i in range(k + 1, size):
            factor = named(product(rows[k][i] if is_symmetric else rows[i][k], reciprocals[k]))
            for j in range(i if is_symmetric else k + 1, len(rows[i])):
                rows[i][j] = named(difference(rows[i][j], product(factor, rows[k][j])))
    solution = np.full(right.shape, ZERO, dtype=object)
    for k in reversed(range(size)):
        for j in range(right.shape[1]):
            known = (negated(product(rows[k][i], solution[i, j])) for i in range(k + 1, size))
            solution[k, j] = named(product(total([rows[k][size + j], *known]), reciprocals[k]))
    return solution


def _raise_larger(rows: Rows, k: int, i: int, named: Namer) -> None:
    """Swaps rows k and i wherever i has the larger entry in column k."""
    upper, lower = rows[k], rows[i]
    if upper[k] == ZERO:
        rows[k], rows[i] = lower, upper
    elif lower[k] != ZERO:
        is_larger = named(difference(product(lower[k], lower[k]), product(upper[k], upper[k])))  # abs would be a kink
        for j in range(k, len(upper)):
            a, b = upper[j], lower[j]
            upper[j], lower[j] = named(where(is_larger, b, a)), named(where(is_larger, a, b))
