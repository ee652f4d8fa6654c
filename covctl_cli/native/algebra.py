"""Products and factors of small padded matrices. Sizes are arguments; results spill into the padding."""

import math

from covctl_cli.native.record import Matrix, Vector
from covctl_cli.native.simd import PACK, packed, padded, splat


def add_tile(C: Matrix, A: Matrix, B: Matrix, i: int, q: int, inner: int, sign: float, keep: bool) -> None:
    """Rows i..i+3 and pack q of C (+)= sign Aᵀ B, summed in registers."""
    out, right = packed(C), packed(B)
    c0 = c1 = c2 = c3 = splat(0.0)
    for k in range(inner):
        b = right[k, q]
        c0, c1, c2, c3 = c0 + A[k, i] * b, c1 + A[k, i + 1] * b, c2 + A[k, i + 2] * b, c3 + A[k, i + 3] * b
    c0, c1, c2, c3 = sign * c0, sign * c1, sign * c2, sign * c3
    if keep:
        c0, c1, c2, c3 = c0 + out[i, q], c1 + out[i + 1, q], c2 + out[i + 2, q], c3 + out[i + 3, q]
    out[i, q], out[i + 1, q], out[i + 2, q], out[i + 3, q] = c0, c1, c2, c3


def product(C: Matrix, A: Matrix, B: Matrix, rows: int, columns: int, inner: int, sign: float, keep: bool) -> None:
    """C = sign Aᵀ B, added to C if `keep`."""
    for block in range(padded(rows) // PACK):
        for q in range(padded(columns) // PACK):
            add_tile(C, A, B, PACK * block, q, inner, sign, keep)


def congruence(C: Matrix, A: Matrix, S: Matrix, size: int, inner: int, work: Matrix, keep: bool) -> None:
    """C = Aᵀ S A for a symmetric S, added to C if `keep`."""
    product(work, S, A, inner, size, inner, 1.0, False)
    product(C, A, work, size, size, inner, 1.0, keep)


def apply(y: Vector, A: Matrix, x: Vector, size: int, inner: int, keep: bool) -> None:
    """y = Aᵀ x, added to y if `keep`."""
    out, rows = packed(y), packed(A)
    for q in range(padded(size) // PACK):
        value = out[q] if keep else splat(0.0)
        for k in range(inner):
            value += x[k] * rows[k, q]
        out[q] = value


def dot(x: Vector, y: Vector, size: int) -> float:
    value = 0.0
    for i in range(size):
        value += x[i] * y[i]
    return value


def add_vector(y: Vector, scale: float, x: Vector) -> None:
    out, source = packed(y), packed(x)
    for q in range(len(out)):
        out[q] += scale * source[q]


def copy_vector(y: Vector, x: Vector) -> None:
    out, source = packed(y), packed(x)
    for q in range(len(out)):
        out[q] = source[q]


def add_matrix(C: Matrix, scale: float, A: Matrix, rows: int) -> None:
    for i in range(rows):
        add_vector(C[i], scale, A[i])


def copy_matrix(C: Matrix, A: Matrix, rows: int) -> None:
    for i in range(rows):
        copy_vector(C[i], A[i])


def add_outer(C: Matrix, scale: float, a: Vector, size: int) -> None:
    """C += scale a aᵀ."""
    for i in range(size):
        add_vector(C[i], scale * a[i], a)


def transpose(C: Matrix, A: Matrix, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            C[j, i] = A[i, j]


def symmetrise(C: Matrix, size: int) -> None:
    for i in range(size):
        for j in range(i):
            C[i, j] = C[j, i] = 0.5 * (C[i, j] + C[j, i])


def inner_product(A: Matrix, B: Matrix, size: int) -> float:
    """tr(Aᵀ B)."""
    value = 0.0
    for i in range(size):
        value += dot(A[i], B[i], size)
    return value


def cholesky(L: Matrix, A: Matrix, start: int, size: int) -> bool:
    """L Lᵀ = A[start:, start:]. If that is not positive definite, False, and a zero column for each failed pivot."""
    definite = True
    for j in range(size):
        diagonal = A[start + j, start + j]
        pivot = diagonal - dot(L[j], L[j], j)
        sound = 1e-14 * abs(diagonal) < pivot < math.inf
        definite &= sound
        L[j, j] = math.sqrt(pivot) if sound else 0.0
        reciprocal = 1.0 / L[j, j] if sound else 0.0
        for i in range(j + 1, size):
            L[i, j] = (A[start + i, start + j] - dot(L[i], L[j], j)) * reciprocal
            L[j, i] = 0.0
    return definite


def invert_lower(R: Matrix, L: Matrix, size: int) -> None:
    """R = L⁻¹. Its upper triangle is left alone, and must be zero."""
    for i in range(size):
        R[i, i] = 1.0 / L[i, i]
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value -= L[i, k] * R[k, j]
            R[i, j] = value * R[i, i]


def diagonalise(A: Matrix, axes: Matrix, size: int) -> None:
    """Jacobi's method: leaves A's eigenvalues on its diagonal, and its eigenvectors in the rows of `axes`."""
    for i in range(size):
        for j in range(size):
            axes[i, j] = 1.0 if i == j else 0.0
    for _ in range(30):
        rotated = False
        for i in range(size):
            for j in range(i):
                if abs(A[i, j]) > 1e-12 * (abs(A[i, i]) + abs(A[j, j])) + 1e-300:
                    ratio = (A[j, j] - A[i, i]) / (2.0 * A[i, j])
                    tangent = (1.0 if ratio >= 0.0 else -1.0) / (abs(ratio) + math.sqrt(1.0 + ratio * ratio))
                    c = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    s, rotated = c * tangent, True
                    for k in range(size):
                        A[i, k], A[j, k] = c * A[i, k] - s * A[j, k], s * A[i, k] + c * A[j, k]
                        axes[i, k], axes[j, k] = c * axes[i, k] - s * axes[j, k], s * axes[i, k] + c * axes[j, k]
                    for k in range(size):
                        A[k, i], A[k, j] = c * A[k, i] - s * A[k, j], s * A[k, i] + c * A[k, j]
        if not rotated:
            return


def assign(C: Matrix, A: Matrix) -> None:
    """C = A, for matrices with no padding."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            C[i, j] = A[i, j]
