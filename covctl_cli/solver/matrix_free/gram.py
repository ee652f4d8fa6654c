"""J and J Jᵀ as operators on y = (λ, γ, ν): the held means, the entries of the covariances, and some rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covctl_cli.native.record import Indices, blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_matrix, as_vector
from covctl_cli.solver.matrix_free.innovations import OutputCovariance
from covctl_cli.solver.matrix_free.kronecker import KroneckerSum
from covctl_cli.solver.matrix_free.loop import Loop
from covctl_cli.solver.matrix_free.sweeps import Sweep, process_of, sweep_back, sweep_forward
from covctl_cli.solver.targets import Targets

DENSE_ANYWAY = 400  # multipliers. The exact Hessian of so few is quick, and converges in fewer steps.
PRODUCTS = 300  # in a typical cone program
PYTHON_WORK = 2e5  # of one iteration of conjugate gradients, besides its arithmetic
NEGLIGIBLE_RIDGE = 1e-12  # of the diagonal; it keeps a factorisation from dividing by zero


def product_work(steps: int, n: int, m: int, r: int, rows: int) -> float:
    """In the budget's units."""
    w = padded(n + m)
    return PYTHON_WORK + 5 * r**3 + (steps * (w**3 + 40 * w**2) / 2 + 4 * rows * w**2 if rows else 0)


def is_better_matrix_free(dense_work: float, size: int, product: float) -> bool:
    """`dense_work` forms the matrix; factorising it comes on top."""
    return size > DENSE_ANYWAY and dense_work + size**3 / 2 > PRODUCTS * product


@dataclass(frozen=True, eq=False)
class StepConstraints:
    """Rows at single steps, each a mean plus w times half a variance."""

    steps: Indices
    slopes: Array  # (cells, n + m) in z
    weights: Array  # w
    mix: Array | None = None  # (rows, cells), if the multipliers belong to these combinations of them


class Gram:
    def __init__(
        self, targets: Targets, W: Array, held: Indices, cells: StepConstraints, gains: Loop, path: Loop, Sigma: Array
    ) -> None:
        """The means follow `path`, and the spreads `gains`, which act on `Sigma`. With `held` means they are one loop.

        W (r, n) has the outputs' slopes.
        """
        self.targets, self.W, self.held, self.cells, self.Sigma = targets, W, held, cells, Sigma
        self._gains, self._path, (steps, m, n) = gains, path, gains.K.shape
        self.entries = slice(len(held), len(held) + len(targets.pairs))
        self.size = self.entries.stop + len(cells.steps if cells.mix is None else cells.mix)
        self.scalars = np.r_[: len(held), self.entries.stop : self.size]  # λ and ν
        self.kronecker = KroneckerSum.condensed(*gains.gramians(W, targets.outputs.step, Sigma))
        self.product_work = product_work(steps, n, m, len(W), len(cells.steps))

        self._steps = np.append(targets.outputs.step[held], cells.steps)
        in_z = np.vstack((np.hstack((W[held], np.zeros((len(held), m)))), cells.slopes))
        self._roots = np.sqrt(np.append(np.zeros(len(held)), cells.weights).clip(0.0))
        self._mean_slopes, self._gain_slopes = (loop.slopes(in_z, self._steps) for loop in (path, gains))
        self._order = np.argsort(self._steps, kind="stable")

    @cached_property
    def _sweep(self) -> Sweep:
        (steps, m, n), order, outputs = self._gains.K.shape, self._order, self.targets.outputs
        w = padded(n + m)
        return Sweep(
            means=process_of(self._path.maps(), self._mean_slopes[order], self._steps[order]),
            spreads=process_of(
                self._gains.maps(), (self._roots[:, None] * self._gain_slopes)[order], self._steps[order]
            ),
            values=blank(len(order)),
            slot_at=outputs.slot_at,
            at_targets=blank(outputs.slots, w, w),
            feedforward=blank(steps, m),
            crossed=blank(steps, m, n),
            matrices=blank(3, w, w),
            vectors=blank(2, w),
        )

    def gamma_of(self, y: Array) -> Array:
        return as_matrix(y[self.entries], self.targets.pairs, len(self.W))

    def _slots(self) -> list[tuple[int, slice]]:
        pairs = zip(self.targets.each, self.targets.blocks, strict=True)
        return [(self.targets.outputs.slot_at[target.step], block) for target, block in pairs]

    def pulled_back(self, y: Array) -> tuple[Array, Array]:
        """The gradient of yᵀ (moments) in each step's covariance of a with x (N, m, n), and in its feedforward."""
        sweep, gamma, nu, n = self._sweep, self.gamma_of(y), y[self.entries.stop :], self.W.shape[1]
        on_cells = nu if self.cells.mix is None else nu @ self.cells.mix
        sweep.values[:] = np.append(y[: len(self.held)], on_cells)[self._order]
        sweep.at_targets[:] = 0.0
        for slot, block in self._slots():
            sweep.at_targets[slot, :n, :n] += 2 * self.W[block].T @ gamma[block, block] @ self.W[block]
        sweep_back(sweep)
        return sweep.crossed.copy(), sweep.feedforward.copy()

    def pushed_forward(self, crossed: Array, feedforward: Array) -> Array:
        """The transpose of `pulled_back`: how the moments answer."""
        sweep, n, covariance = self._sweep, self.W.shape[1], np.zeros((len(self.W), len(self.W)))
        sweep.crossed[:], sweep.feedforward[:] = crossed, feedforward
        sweep_forward(sweep)
        for slot, block in self._slots():
            covariance[block, block] = self.W[block] @ sweep.at_targets[slot, :n, :n] @ self.W[block].T
        values = np.empty(len(self._order))
        values[self._order] = sweep.values
        means, cells = np.split(values, [len(self.held)])
        rows = cells if self.cells.mix is None else self.cells.mix @ cells
        return np.concatenate((means, as_vector(covariance, self.targets.pairs), rows))

    @cached_property
    def _scalar_gram(self) -> Array:
        """Where there are no cells. A joint row that is far from binding has none, and answers nothing."""
        gram = np.zeros((len(self.scalars),) * 2)
        gram[: len(self.held), : len(self.held)] = self.kronecker.A.sum(axis=0)[np.ix_(self.held, self.held)]
        return gram

    def times(self, y: Array) -> Array:
        if len(self.cells.steps):
            crossed, feedforward = self.pulled_back(y)
            return self.pushed_forward(crossed @ self.Sigma, feedforward)
        image = np.empty(self.size)
        image[self.entries] = as_vector(self.kronecker.times(self.gamma_of(y)), self.targets.pairs)
        image[self.scalars] = self._scalar_gram @ y[self.scalars]
        return image

    @cached_property
    def _scalar_model(self) -> OutputCovariance:
        """A deviation is taken to answer as a mean does under the gains, which is true over a few steps."""
        steps, n = self._steps, self.W.shape[1]
        in_x = self._gain_slopes[:, :n]
        variances = np.einsum("ca,cab,cb->c", in_x, self.Sigma[steps.clip(max=len(self.Sigma) - 1)], in_x)
        spread_slopes = (self._roots**2 * np.sqrt(variances.clip(0.0)))[:, None] * self._gain_slopes
        slopes = np.stack((self._mean_slopes, spread_slopes), axis=1)
        if (mix := self.cells.mix) is not None:  # a row that spans steps is taken to lie at the one where it is largest
            held, (cell_steps, cell_slopes) = len(self.held), (each[len(self.held) :] for each in (steps, slopes))
            sizes = np.abs(mix) * np.linalg.norm(cell_slopes, axis=(1, 2))
            row_steps = cell_steps[sizes.argmax(axis=1)]
            there = cell_steps == row_steps[:, None]
            whole = sizes.sum(axis=1) / (sizes * there).sum(axis=1).clip(1e-300)
            row_slopes = np.tensordot(mix * there * whole[:, None], cell_slopes, 1)
            steps, slopes = np.append(steps[:held], row_steps), np.vstack((slopes[:held], row_slopes))
        return OutputCovariance((self._path.maps(), self._gains.maps()), slopes, steps)

    @cached_property
    def diagonal(self) -> Array:
        """Roughly."""
        diagonal, (a, b) = np.empty(self.size), self.targets.pairs.T
        diagonal[self.entries] = self.kronecker.diagonal()[a, b]
        has_cells = len(self.cells.steps)
        diagonal[self.scalars] = self._scalar_model.variances() if has_cells else self._scalar_gram.diagonal()
        return diagonal

    def rough_inverse(self, ridge: Array, scalings: Mapping[int, Array]) -> Callable[[Array], Array]:
        """Of this, plus the diagonal `ridge`, plus X ↦ W X W on the targets that have a W in `scalings`."""
        ridge, blocks = ridge + NEGLIGIBLE_RIDGE * self.diagonal, []
        for number in np.unique(self.targets.block_of[self.targets.block_of >= 0]):
            block = self.targets.blocks[number]
            W = scalings.get(number, np.zeros((block.stop - block.start,) * 2))
            blocks.append((block, self.kronecker.block(block, ridge[self.entries].min()).rough_inverse(W)))
        if len(self.cells.steps):
            on_scalars = self._scalar_model.inverse(ridge[self.scalars])
        else:
            on_scalars = np.linalg.inv(self._scalar_gram + np.diag(ridge[self.scalars])).dot

        def solve(b: Array) -> Array:
            x, gamma = np.empty(self.size), self.gamma_of(b)
            for block, inverse in blocks:
                gamma[block, block] = inverse(gamma[block, block])
            x[self.entries], x[self.scalars] = as_vector(gamma, self.targets.pairs), on_scalars(b[self.scalars])
            return x

        return solve
