"""The Newton step on the multipliers: minimise ½ yᵀ H y - bᵀ y, with y = (γ, ν) and ν ≥ 0.

γ is block diagonal, and each block is positive semidefinite or free. It is stored as the blocks' upper triangles,
scaled so that dot products are traces. The method is Mehrotra's primal-dual interior point, with the slack s = H y - b
and the HKM direction for the matrix part.
"""

import math

from covctl_cli.native.algebra import (
    add_tile,
    add_vector,
    apply,
    cholesky,
    copy_matrix,
    copy_vector,
    dot,
    invert_lower,
    product,
)
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import IndexTable, Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import PACK, packed, padded

MAX_ITERATIONS = 40
FEASIBLE = 1e-7  # the residual at convergence, as a share of the initial one
SHORTEST_STEP = 1e-8
FIRST_BACKTRACK, MAX_BACKTRACK = 0.01, 0.3  # the share cut from a step outside the cone; it doubles each time
MIN_CENTRING = 1e-4
TO_BOUNDARY, TO_BOUNDARY_IF_FULL = 0.9, 0.995  # fraction to the boundary; nearer converges faster, and can stall
RIDGE = 1e-12
Y, SLACK, STEP, SLACK_STEP, RESIDUAL, INVERSE, TRIAL, VECTORS = range(8)
FIRST, SECOND, GAMMA_INVERSE, FACTOR, FACTOR_INVERSE, MATRICES = range(6)


class ConeProgram(Record):
    size: int
    entries: int  # of γ
    order: int  # of its semidefinite blocks together
    pairs: IndexTable  # (row, column) within those blocks, of the entries of γ that lie in them, which come first
    H: Matrix  # padded
    b: Vector
    U: Matrix
    vectors: Matrix  # (VECTORS, padded size); row Y is the answer
    matrices: Stack  # (MATRICES, padded order, padded order)


def allocate_cone_program(size: int, pairs: IndexTable, bounded: Indices) -> ConeProgram:
    """Returns a zeroed program of `size` unknowns: the entries `pairs` of γ, and then ν.

    `bounded` (r,) is 1 for each row of γ that lies in a semidefinite block.
    """
    order, places = int(bounded.sum()), bounded.cumsum() - 1
    width, square = padded(size), padded(order)
    return ConeProgram(
        size=size,
        entries=len(pairs),
        order=order,
        pairs=places[pairs[bounded[pairs[:, 0]] > 0]],
        H=blank(width, width),
        b=blank(width),
        U=blank(width, width),
        vectors=blank(VECTORS, width),
        matrices=blank(MATRICES, square, square),
    )


def _factor(U: Matrix, size: int) -> None:
    """Overwrites the upper triangle with its Cholesky factor. An unknown whose pivot is not positive is dropped."""
    rows, packs = packed(U), padded(size) // PACK
    for block in range(packs):
        for q in range(block, packs):
            add_tile(U, U, U, PACK * block, q, PACK * block, -1.0, True)
        for i in range(PACK * block, min(PACK * block + PACK, size)):
            for above in range(PACK * block, i):
                weight = U[above, i]
                for q in range(block, packs):
                    rows[i, q] -= weight * rows[above, q]
            scale = 1.0 / math.sqrt(U[i, i]) if U[i, i] > 0.0 else 0.0
            for q in range(block, packs):
                rows[i, q] *= scale


def _solve(U: Matrix, x: Vector, size: int) -> None:
    for i in range(size):
        x[i] = x[i] / U[i, i] if U[i, i] else 0.0
        for j in range(i + 1, size):
            x[j] -= x[i] * U[i, j]
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(U[i, i + 1 :], x[i + 1 :], size - i - 1)) / U[i, i] if U[i, i] else 0.0


def entry_weight(a: int, b: int) -> float:
    return 1.0 if a == b else math.sqrt(2.0)


def _unpack(P: ConeProgram, matrix: Matrix, y: Vector) -> None:
    for i in range(len(P.pairs)):
        a, b = P.pairs[i, 0], P.pairs[i, 1]
        matrix[a, b] = matrix[b, a] = y[i] / entry_weight(a, b)


def _add_packed(P: ConeProgram, y: Vector, scale: float, matrix: Matrix) -> None:
    """Adds the matrix's symmetric part."""
    for i in range(len(P.pairs)):
        a, b = P.pairs[i, 0], P.pairs[i, 1]
        y[i] += scale * entry_weight(a, b) * 0.5 * (matrix[a, b] + matrix[b, a])


def _inside(P: ConeProgram, y: Vector, step: Vector, length: float) -> bool:
    trial = P.vectors[TRIAL]
    copy_vector(trial, y)
    add_vector(trial, length, step)
    _unpack(P, P.matrices[FIRST], trial)
    return cholesky(P.matrices[FACTOR], P.matrices[FIRST], 0, P.order)


def _longest_step(P: ConeProgram) -> float:
    """Nearly the longest step, up to 1, that keeps y and the slack in their cones."""
    length, V = 1.0, P.vectors
    for i in range(P.entries, P.size):
        for row in (Y, SLACK):
            if V[row + STEP, i] < 0.0:
                length = min(length, -V[row, i] / V[row + STEP, i])
    cut = FIRST_BACKTRACK
    while P.order and length > 0.1 * SHORTEST_STEP:
        if _inside(P, V[Y], V[STEP], length) and _inside(P, V[SLACK], V[SLACK_STEP], length):
            break
        length, cut = length * (1.0 - cut), min(2.0 * cut, MAX_BACKTRACK)
    return length


def _add_barrier(P: ConeProgram) -> None:
    """Adds the barrier's Hessian to U, and fills the inverse of y."""
    V, M, r = P.vectors, P.matrices, P.order
    for i in range(P.entries, P.size):
        V[INVERSE, i] = 1.0 / V[Y, i]
        P.U[i, i] += V[SLACK, i] / V[Y, i]
    if not r:
        return
    _unpack(P, M[FIRST], V[Y])
    cholesky(M[FACTOR], M[FIRST], 0, r)
    invert_lower(M[FACTOR_INVERSE], M[FACTOR], r)
    product(M[GAMMA_INVERSE], M[FACTOR_INVERSE], M[FACTOR_INVERSE], r, r, r, 1.0, False)
    _unpack(P, M[SECOND], V[SLACK])
    S, W = M[SECOND], M[GAMMA_INVERSE]
    for i in range(len(P.pairs)):
        a, b = P.pairs[i, 0], P.pairs[i, 1]
        V[INVERSE, i] = entry_weight(a, b) * W[a, b]
        for j in range(i, len(P.pairs)):
            c, d = P.pairs[j, 0], P.pairs[j, 1]
            crossed = S[a, c] * W[b, d] + S[a, d] * W[b, c] + S[b, c] * W[a, d] + S[b, d] * W[a, c]
            P.U[i, j] += 0.25 * entry_weight(a, b) * entry_weight(c, d) * crossed


def _direction(P: ConeProgram, centre: float, corrected: bool) -> None:
    """The step toward y s = centre; if `corrected`, allowing for the product of the steps now in place."""
    V, M, r, right = P.vectors, P.matrices, P.order, P.vectors[TRIAL]
    for i in range(P.size):
        right[i] = centre * V[INVERSE, i] - V[RESIDUAL, i] - V[SLACK, i]
        if corrected and i >= P.entries:
            right[i] -= V[STEP, i] * V[SLACK_STEP, i] * V[INVERSE, i]
    if corrected and r:
        _unpack(P, M[FIRST], V[STEP])
        _unpack(P, M[SECOND], V[SLACK_STEP])
        product(M[FACTOR], M[FIRST], M[SECOND], r, r, r, 1.0, False)
        product(M[FIRST], M[FACTOR], M[GAMMA_INVERSE], r, r, r, 1.0, False)
        _add_packed(P, right, -1.0, M[FIRST])
    copy_vector(V[STEP], right)
    _solve(P.U, V[STEP], P.size)
    copy_vector(V[SLACK_STEP], V[RESIDUAL])
    apply(V[SLACK_STEP], P.H, V[STEP], P.size, P.size, True)
    for i in range(len(P.pairs), P.entries):
        V[SLACK_STEP, i] = 0.0


def _gap(P: ConeProgram, length: float) -> float:
    V, gap = P.vectors, 0.0
    for i in range(P.size):
        gap += (V[Y, i] + length * V[STEP, i]) * (V[SLACK, i] + length * V[SLACK_STEP, i])
    return gap


def _start(P: ConeProgram) -> None:
    """A central point, as large as any one unknown's own optimum. Also gives H enough of a ridge to factor."""
    V, entries, magnitude, gamma_scale = P.vectors, P.entries, 1e-150, 0.0
    for i in range(P.size):
        V[Y, i] = V[SLACK, i] = V[STEP, i] = V[SLACK_STEP, i] = V[INVERSE, i] = 0.0
        P.H[i, i] *= 1.0 + RIDGE
        magnitude = max(magnitude, (abs(P.b[i]) if i < entries else P.b[i]) / math.sqrt(P.H[i, i]))
        gamma_scale += math.log(P.H[i, i]) / len(P.pairs) if i < len(P.pairs) else 0.0
    for i in range(P.size):
        if i >= entries or (i < len(P.pairs) and P.pairs[i, 0] == P.pairs[i, 1]):
            scale = math.sqrt(P.H[i, i] if i >= entries else math.exp(gamma_scale))
            V[Y, i], V[SLACK, i] = magnitude / scale, max(magnitude * scale, -P.b[i] if i >= entries else 0.0)


@kernel
def solve_cone_program(P: ConeProgram, tolerance: float) -> int:
    """Minimises for `P.H` and `P.b`, to `tolerance` in the objective. Returns the number of iterations.

    The minimiser is left in `P.vectors[Y]`.
    """
    V, degree, infeasibility = P.vectors, P.order + P.size - P.entries, 1.0
    _start(P)
    for iteration in range(MAX_ITERATIONS):
        gap = _gap(P, 0.0)
        if gap < tolerance and infeasibility < FEASIBLE:
            return iteration
        apply(V[RESIDUAL], P.H, V[Y], P.size, P.size, False)
        add_vector(V[RESIDUAL], -1.0, P.b)
        add_vector(V[RESIDUAL], -1.0, V[SLACK])
        copy_matrix(P.U, P.H, P.size)
        _add_barrier(P)
        _factor(P.U, P.size)
        _direction(P, 0.0, False)
        length = 1.0
        if degree:
            ratio = _gap(P, _longest_step(P)) / gap
            _direction(P, min(max(ratio * ratio * ratio, MIN_CENTRING), 1.0) * gap / degree, True)
            length = _longest_step(P)
            length *= TO_BOUNDARY + (TO_BOUNDARY_IF_FULL - TO_BOUNDARY) * length
        if not length > SHORTEST_STEP:
            return iteration
        add_vector(V[Y], length, V[STEP])
        add_vector(V[SLACK], length, V[SLACK_STEP])
        infeasibility *= 1.0 - length
    return MAX_ITERATIONS
