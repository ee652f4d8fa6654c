"""The program of `steering/cone_program.py` for an H that is an operator: minimise ½ yᵀ H y - bᵀ y over the cone.

It is Mehrotra's predictor-corrector method with Nesterov–Todd scaling, whose barrier Hessian on a matrix is the single
product X ↦ W X W. Preconditioned conjugate gradients find each direction. Their error goes into the residual H y - b -
s, which the next step removes.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_vector
from covctl_cli.solver.matrix_free.gram import Gram

Operator = Callable[[Array], Array]

MAX_ITERATIONS = 40
MAX_PRODUCTS, MAX_TOTAL_PRODUCTS = 200, 1000  # for one direction, and for one program
PREDICTOR_ERROR, CORRECTOR_ERROR = 0.1, 0.02  # of the right-hand side
TO_BOUNDARY, TO_BOUNDARY_IF_FULL = 0.9, 0.99  # fraction to the boundary, after a short step and after a full one
MIN_CENTRING, SHORTEST_STEP = 1e-3, 1e-8


def conjugate_gradients(
    times: Operator, preconditioner: Operator, b: Array, start: Array | None, error: float
) -> Array:
    x, residual = (np.zeros(len(b)), b) if start is None else (start, b - times(start))
    direction = preconditioner(residual)
    size = residual @ direction
    threshold = error**2 * (size if start is None else b @ preconditioner(b))
    for _ in range(MAX_PRODUCTS):
        if not (size > threshold and (curvature := direction @ (image := times(direction))) > 0):
            break
        x, residual = x + size / curvature * direction, residual - size / curvature * image
        preconditioned, before = preconditioner(residual), size
        size = residual @ preconditioned
        direction = preconditioned + size / before * direction
    return x


@dataclass(frozen=True, eq=False)
class _Scaling:
    """Of one semidefinite block: Gᵀ Y G = G⁻¹ S G⁻ᵀ = diag(eigenvalues)."""

    block: slice
    G: Array
    inverse: Array
    eigenvalues: Array

    @classmethod
    def at(cls, block: slice, Y: Array, S: Array) -> "_Scaling":
        L = np.linalg.cholesky(Y[block, block])
        singular_vectors, eigenvalues, _ = np.linalg.svd(L.T @ np.linalg.cholesky(S[block, block]))
        inverse = (L @ singular_vectors / eigenvalues**0.5).T
        return cls(block=block, G=np.linalg.inv(inverse), inverse=inverse, eigenvalues=eigenvalues)

    def scaled(self, dY: Array, dS: Array) -> tuple[Array, Array]:
        block = self.block
        return self.G.T @ dY[block, block] @ self.G, self.inverse @ dS[block, block] @ self.inverse.T


class _Point:
    """y and its slack s, strictly inside the cone."""

    def __init__(self, gram: Gram, y: Array, s: Array) -> None:
        self.gram, self.y, self.s, self.inequalities = gram, y, s, slice(gram.entries.stop, None)
        targets, Y, S = gram.targets, gram.gamma_of(y), gram.gamma_of(s)
        self.scalings = {
            number: _Scaling.at(targets.blocks[number], Y, S)
            for number in np.unique(targets.block_of[(targets.block_of >= 0) & (targets.at_most > 0)])
        }
        self.W = {number: each.G @ each.G.T for number, each in self.scalings.items()}
        self.degree = len(y[self.inequalities]) + sum(len(each.eigenvalues) for each in self.scalings.values())
        self.nu_barrier = np.append(np.zeros(gram.entries.stop), s[self.inequalities] / y[self.inequalities])

    def _with_blocks(self, vector: Array, blocks: dict[int, Array]) -> Array:
        matrix = np.zeros((len(self.gram.targets),) * 2)
        for number, values in blocks.items():
            matrix[self.scalings[number].block, self.scalings[number].block] = values
        vector[self.gram.entries] = as_vector(matrix, self.gram.targets.pairs)
        return vector

    def barrier_times(self, dy: Array) -> Array:
        dY, blocks = self.gram.gamma_of(dy), self.gram.targets.blocks
        images = {number: W @ dY[blocks[number], blocks[number]] @ W for number, W in self.W.items()}
        return self._with_blocks(self.nu_barrier * dy, images)

    def centring_rhs(self, centre: float, dy: Array, ds: Array) -> Array:
        """What ds + barrier dy must be for y s to become `centre`, allowing for the product of these steps."""
        rhs, blocks, nu = np.zeros(len(dy)), {}, self.inequalities
        rhs[nu] = (centre - dy[nu] * ds[nu]) / self.y[nu] - self.s[nu]
        for number, each in self.scalings.items():
            product = np.matmul(*each.scaled(self.gram.gamma_of(dy), self.gram.gamma_of(ds)))
            change = 2 * np.diag(centre - each.eigenvalues**2) - product - product.T
            blocks[number] = each.G @ (change / np.add.outer(each.eigenvalues, each.eigenvalues)) @ each.G.T
        return self._with_blocks(rhs, blocks)

    def longest_step(self, dy: Array, ds: Array) -> float:
        """The longest step, up to 1, that keeps y and s in their cones."""
        inverse_lengths = [
            (-step[self.inequalities] / now[self.inequalities]).max(initial=1.0)
            for step, now in ((dy, self.y), (ds, self.s))
        ]
        for each in self.scalings.values():
            steps = np.array(each.scaled(self.gram.gamma_of(dy), self.gram.gamma_of(ds)))
            inverse_lengths.append(
                -np.linalg.eigvalsh(steps / np.sqrt(np.outer(each.eigenvalues, each.eigenvalues))).min()
            )
        return 1 / max(inverse_lengths)


class MatrixFreeProgram:
    """H is `gram` plus the diagonal `ridge`, which must be positive."""

    def __init__(self, gram: Gram, ridge: Array) -> None:
        self.gram, self.ridge, self.diagonal = gram, ridge, gram.diagonal + ridge
        self.products = 0

    def times(self, y: Array) -> Array:
        self.products += 1
        return self.gram.times(y) + self.ridge * y

    def _start(self, b: Array) -> _Point:
        """A central point, as large as any one unknown's own optimum."""
        gram, scale, (first, second) = self.gram, np.sqrt(self.diagonal), self.gram.targets.pairs.T
        is_nu = np.arange(len(b)) >= gram.entries.stop
        magnitude = (np.where(is_nu, b, np.abs(b)) / scale).max(initial=1e-150)
        bounded = is_nu.copy()
        if len(first):
            bounded[gram.entries] = (first == second) & (gram.targets.at_most[first] > 0)
            scale[gram.entries] = np.exp(np.log(scale[gram.entries]).mean())
        return _Point(gram, bounded * magnitude / scale, bounded * np.maximum(magnitude * scale, -b * is_nu))

    def solve(self, b: Array, tolerance: float) -> Array:
        """Returns the minimiser y, to about `tolerance` in the objective. It is NaN if H or b has overflowed."""
        y = np.full(len(b), np.nan)
        # A factorisation also fails once a point is on the cone's boundary, to rounding. The last point is then used.
        with contextlib.suppress(np.linalg.LinAlgError):
            for point in self._points(b, tolerance):
                y = point.y
        return y

    def _points(self, b: Array, tolerance: float) -> Iterator[_Point]:
        max_products = self.products + MAX_TOTAL_PRODUCTS
        yield (point := self._start(b))
        for _ in range(MAX_ITERATIONS):
            residual = self.times(point.y) - b - point.s
            preconditioner = self.gram.preconditioner(self.ridge + point.nu_barrier, point.W)
            if not point.y @ point.s + residual @ preconditioner(residual) > tolerance:
                return
            dy, ds, length = self._step(point, residual, preconditioner)
            if not length > SHORTEST_STEP:
                return
            yield (point := _Point(self.gram, point.y + length * dy, point.s + length * ds))
            if self.products > max_products:
                return

    def _step(self, point: _Point, residual: Array, preconditioner: Operator) -> tuple[Array, Array, float]:
        def direction(centring_rhs: Array, start: Array | None, error: float) -> tuple[Array, Array]:
            dy = conjugate_gradients(
                lambda y: self.times(y) + point.barrier_times(y), preconditioner, centring_rhs - residual, start, error
            )
            return dy, centring_rhs - point.barrier_times(dy)

        if not point.degree:
            return *direction(-point.s, None, CORRECTOR_ERROR**2), 1.0
        dy, ds = direction(-point.s, None, PREDICTOR_ERROR)
        if not np.isfinite(dy).all():
            return dy, ds, 0.0
        length, gap = point.longest_step(dy, ds), point.y @ point.s
        centring = np.clip(((point.y + length * dy) @ (point.s + length * ds) / gap) ** 3, MIN_CENTRING, 1.0)
        dy, ds = direction(point.centring_rhs(float(centring * gap) / point.degree, dy, ds), dy, CORRECTOR_ERROR)
        length = point.longest_step(dy, ds) if np.isfinite(dy).all() else 0.0
        return dy, ds, length * (TO_BOUNDARY + (TO_BOUNDARY_IF_FULL - TO_BOUNDARY) * length)
