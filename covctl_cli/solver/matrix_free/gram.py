"""J, Jᵀ and the Gram matrix J Jᵀ as linear operators, with a block-diagonal preconditioner.

The multipliers are y = (λ, γ, ν), for the constrained means, the covariances' entries and the inequality constraints.
"""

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

DENSE_ANYWAY = 400  # up to this many multipliers the exact Hessian is quick to form, and converges in fewer steps
PRODUCTS = 300  # matrix-vector products in a typical cone program
PYTHON_WORK = 2e5  # of one iteration of conjugate gradients, besides its arithmetic
NEGLIGIBLE_RIDGE = 1e-12  # of the diagonal; it keeps a factorisation from dividing by zero


def product_work(steps: int, n: int, m: int, r: int, constraints: int) -> float:
    """Returns the work of one product with J Jᵀ, in the budget's units, for r outputs and this many constraints."""
    w = padded(n + m)
    return PYTHON_WORK + 5 * r**3 + (steps * (w**3 + 40 * w**2) / 2 + 4 * constraints * w**2 if constraints else 0)


def is_better_matrix_free(dense_work: float, size: int, product: float) -> bool:
    """Whether an iterative solve for `size` multipliers takes less work than a dense one.

    `dense_work` forms the matrix, without factorising it. `product` is the work of one matrix-vector product.
    """
    return size > DENSE_ANYWAY and dense_work + size**3 / 2 > PRODUCTS * product


@dataclass(frozen=True, eq=False)
class StepConstraints:
    """Constraints at single steps, each a mean plus w times half a variance."""

    steps: Indices
    slopes: Array  # (count, n + m) their gradients in z
    weights: Array  # w
    mix: Array | None = None  # (multipliers, count), if the multipliers belong to these linear combinations of them


class Gram:
    def __init__(
        self,
        targets: Targets,
        W: Array,
        held: Indices,
        constraints: StepConstraints,
        gains: Loop,
        path: Loop,
        Sigma: Array,
    ) -> None:
        """The means follow the loop `path`, and the covariances the loop `gains`, whose feedback acts on `Sigma`.

        W (r, n) is the outputs' Jacobian. `held` lists the outputs whose mean is constrained; if there are any, the two
        loops must be the same.
        """
        self.targets, self.W, self.held, self.constraints, self.Sigma = targets, W, held, constraints, Sigma
        self._gains, self._path, (steps, m, n) = gains, path, gains.K.shape
        self.entries = slice(len(held), len(held) + len(targets.pairs))
        self.size = self.entries.stop + len(constraints.steps if constraints.mix is None else constraints.mix)
        self.scalars = np.r_[: len(held), self.entries.stop : self.size]  # λ and ν
        self.kronecker = KroneckerSum.condensed(*gains.gramians(W, targets.outputs.step, Sigma))
        self.product_work = product_work(steps, n, m, len(W), len(constraints.steps))

        self._steps = np.append(targets.outputs.step[held], constraints.steps)
        in_z = np.vstack((np.hstack((W[held], np.zeros((len(held), m)))), constraints.slopes))
        self._roots = np.sqrt(np.append(np.zeros(len(held)), constraints.weights).clip(0.0))
        self._mean_gradients, self._gain_gradients = (loop.gradients(in_z, self._steps) for loop in (path, gains))
        self._order = np.argsort(self._steps, kind="stable")

    @cached_property
    def _sweep(self) -> Sweep:
        (steps, m, n), order, outputs = self._gains.K.shape, self._order, self.targets.outputs
        w = padded(n + m)
        return Sweep(
            means=process_of(self._path.maps(), self._mean_gradients[order], self._steps[order]),
            covariances=process_of(
                self._gains.maps(), (self._roots[:, None] * self._gain_gradients)[order], self._steps[order]
            ),
            values=blank(len(order)),
            slot_at=outputs.slot_at,
            at_targets=blank(outputs.slots, w, w),
            feedforward=blank(steps, m),
            cross_cov=blank(steps, m, n),
            matrices=blank(3, w, w),
            vectors=blank(2, w),
        )

    def gamma_of(self, y: Array) -> Array:
        return as_matrix(y[self.entries], self.targets.pairs, len(self.W))

    def _slots(self) -> list[tuple[int, slice]]:
        pairs = zip(self.targets.each, self.targets.blocks, strict=True)
        return [(self.targets.outputs.slot_at[target.step], block) for target, block in pairs]

    def pulled_back(self, y: Array) -> tuple[Array, Array]:
        """Jᵀ y: the gradient of yᵀ (moments) in each step's Cov(a, x), (N, m, n), and in its feedforward, (N, m).

        Here a is the policy change of `loop.py`.
        """
        sweep, gamma, nu, n = self._sweep, self.gamma_of(y), y[self.entries.stop :], self.W.shape[1]
        on_steps = nu if self.constraints.mix is None else nu @ self.constraints.mix
        sweep.values[:] = np.append(y[: len(self.held)], on_steps)[self._order]
        sweep.at_targets[:] = 0.0
        for slot, block in self._slots():
            sweep.at_targets[slot, :n, :n] += 2 * self.W[block].T @ gamma[block, block] @ self.W[block]
        sweep_back(sweep)
        return sweep.cross_cov.copy(), sweep.feedforward.copy()

    def pushed_forward(self, cross_cov: Array, feedforward: Array) -> Array:
        """J, the transpose of `pulled_back`: returns the change in the constrained moments, in the order of y."""
        sweep, n, covariance = self._sweep, self.W.shape[1], np.zeros((len(self.W), len(self.W)))
        sweep.cross_cov[:], sweep.feedforward[:] = cross_cov, feedforward
        sweep_forward(sweep)
        for slot, block in self._slots():
            covariance[block, block] = self.W[block] @ sweep.at_targets[slot, :n, :n] @ self.W[block].T
        values = np.empty(len(self._order))
        values[self._order] = sweep.values
        means, at_steps = np.split(values, [len(self.held)])
        combined = at_steps if self.constraints.mix is None else self.constraints.mix @ at_steps
        return np.concatenate((means, as_vector(covariance, self.targets.pairs), combined))

    @cached_property
    def _scalar_gram(self) -> Array:
        """The block for λ and ν if there are no step constraints. A joint constraint far from active has zeros."""
        gram = np.zeros((len(self.scalars),) * 2)
        gram[: len(self.held), : len(self.held)] = self.kronecker.A.sum(axis=0)[np.ix_(self.held, self.held)]
        return gram

    def times(self, y: Array) -> Array:
        """Returns J Jᵀ y."""
        if len(self.constraints.steps):
            cross_cov, feedforward = self.pulled_back(y)
            return self.pushed_forward(cross_cov @ self.Sigma, feedforward)
        image = np.empty(self.size)
        image[self.entries] = as_vector(self.kronecker.times(self.gamma_of(y)), self.targets.pairs)
        image[self.scalars] = self._scalar_gram @ y[self.scalars]
        return image

    @cached_property
    def _scalar_model(self) -> OutputCovariance:
        """Approximates the block for λ and ν.

        A standard deviation is taken to respond as a mean does under the gains, which is true over a few steps.
        """
        steps, n = self._steps, self.W.shape[1]
        in_x = self._gain_gradients[:, :n]
        variances = np.einsum("ca,cab,cb->c", in_x, self.Sigma[steps.clip(max=len(self.Sigma) - 1)], in_x)
        deviation_gradients = (self._roots**2 * np.sqrt(variances.clip(0.0)))[:, None] * self._gain_gradients
        gradients = np.stack((self._mean_gradients, deviation_gradients), axis=1)
        if (mix := self.constraints.mix) is not None:  # a constraint over several steps is placed where it is largest
            held, (own_steps, own_gradients) = len(self.held), (each[len(self.held) :] for each in (steps, gradients))
            sizes = np.abs(mix) * np.linalg.norm(own_gradients, axis=(1, 2))
            peak_steps = own_steps[sizes.argmax(axis=1)]
            at_peak = own_steps == peak_steps[:, None]
            rescaling = sizes.sum(axis=1) / (sizes * at_peak).sum(axis=1).clip(1e-300)
            peak_gradients = np.tensordot(mix * at_peak * rescaling[:, None], own_gradients, 1)
            steps, gradients = np.append(steps[:held], peak_steps), np.vstack((gradients[:held], peak_gradients))
        return OutputCovariance((self._path.maps(), self._gains.maps()), gradients, steps)

    @cached_property
    def diagonal(self) -> Array:
        """An approximation to the diagonal of J Jᵀ."""
        diagonal, (a, b) = np.empty(self.size), self.targets.pairs.T
        diagonal[self.entries] = self.kronecker.diagonal()[a, b]
        has_constraints = len(self.constraints.steps)
        diagonal[self.scalars] = self._scalar_model.variances() if has_constraints else self._scalar_gram.diagonal()
        return diagonal

    def preconditioner(self, ridge: Array, scalings: Mapping[int, Array]) -> Callable[[Array], Array]:
        """Returns an approximate inverse of J Jᵀ + diag(`ridge`), plus X ↦ W X W on targets with a W in `scalings`."""
        ridge, blocks = ridge + NEGLIGIBLE_RIDGE * self.diagonal, []
        for number in np.unique(self.targets.block_of[self.targets.block_of >= 0]):
            block = self.targets.blocks[number]
            W = scalings.get(number, np.zeros((block.stop - block.start,) * 2))
            blocks.append((block, self.kronecker.block(block, ridge[self.entries].min()).preconditioner(W)))
        if len(self.constraints.steps):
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
