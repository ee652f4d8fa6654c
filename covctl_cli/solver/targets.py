"""The target and the waypoints side by side, as the map e = whitening y - offset of their outputs.

Under it each mean is 0 and each covariance is I. Nothing is asked of the covariance between two targets, so `whitening`
and the multiplier γ are block diagonal.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covctl_cli.model.compiled import Model, outputs_at
from covctl_cli.model.outputs import Outputs, linearised_outputs, outputs_of
from covctl_cli.model.parts import DIFFUSION
from covctl_cli.native.record import IndexTable, Indices
from covctl_cli.problem.definition import Array, Problem, Target
from covctl_cli.solver.matrices import upper_triangle

# A mean that is given alone is measured in the deviation that is reached. Until that is known it is taken to be the
# open loop's, kept between these shares of the move.
MIN_OF_MOVE, MAX_OF_MOVE = 1e-3, 0.02
NIL = 1e-6  # of that first deviation: an output with less is certain, and keeps it as its unit


@dataclass(frozen=True, eq=False)
class Targets:
    each: tuple[Target, ...]
    blocks: tuple[slice, ...]  # each one's outputs
    outputs: Outputs
    whitening: Array  # (r, r)
    offset: Array
    deviations: Array  # (r,) of each output by itself
    held: Array  # (r,) 1 where the mean is given
    block_of: Indices  # (r,) the target whose spread each output is in; -1 where the spread is free
    at_most: Indices  # (r,) 1 where the covariance may be less than I
    pairs: IndexTable  # the (row, column) of each entry of γ. Those of `at_most` targets come first.
    start: Array  # (r,) y, if the state stayed as it starts

    def __len__(self) -> int:
        return len(self.offset)

    @cached_property
    def pattern(self) -> Array:
        """(r, r): 1 for the entries of γ."""
        return 1.0 * ((self.block_of == self.block_of[:, None]) & (self.block_of >= 0))

    @property
    def may_widen(self) -> bool:
        """Whether some spread must be met exactly."""
        return bool(((self.block_of >= 0) & (self.at_most == 0)).any())

    def miss(self, y: Array) -> Array:
        """The whitened residual e, with zero where the mean is free."""
        return (y @ self.whitening.T - self.offset) * self.held

    def distance(self, y: Array) -> float:
        """The norm of the residual, in the targets' standard deviations."""
        miss = self.miss(y)
        return float(miss @ miss) ** 0.5

    def units(self, variances: Array) -> Array:
        """What each entry of e is measured in, given the variances that they reach."""
        return np.where((self.block_of < 0) & (variances > NIL * NIL), np.sqrt(np.abs(variances)), 1.0)

    def covariance(self, jacobian: Array, Sigma: Array) -> Array:
        """(r, r) of outputs with this Jacobian (r, n), given the state's at each grid time; zero between targets."""
        covariance, n = np.zeros((len(self), len(self))), jacobian.shape[1]
        for target, block in zip(self.each, self.blocks, strict=True):
            covariance[block, block] = jacobian[block] @ Sigma[target.step, :n, :n] @ jacobian[block].T
        return covariance

    def shifted_to(self, y: Array) -> "Targets":
        return replace(self, offset=self.offset + self.miss(y))

    def lifted(self) -> "Targets":
        """With every demand removed. The outputs stay, since the scales are read from them."""
        nothing = np.zeros(len(self), dtype=np.int64)
        return replace(self, held=np.zeros(len(self)), block_of=nothing - 1, at_most=nothing, pairs=self.pairs[:0])

    def widened(self, shrink: Array) -> "Targets":
        """With e multiplied by this block diagonal matrix."""
        return replace(self, whitening=shrink @ self.whitening, offset=shrink @ self.offset)


def _whitening(covariance: Array) -> Array:
    std = np.sqrt(covariance.diagonal())
    if np.count_nonzero(covariance) == len(std):
        return np.diag(1 / std)
    return np.linalg.inv(np.linalg.cholesky(covariance / std / std[:, None])) / std


def _first_deviations(problem: Problem, model: Model, start: Array, jacobian: Array, mean: Array) -> Array:
    z = np.append(problem.initial_mean, np.zeros(model.m).clip(problem.lower, problem.upper))
    noise = np.nan_to_num(outputs_at(model, DIFFUSION, z[None], 0.0)[0, : len(model.noise)], posinf=0.0, neginf=0.0)
    duration = problem.steps if problem.scheme == "discrete" else problem.horizon
    spread = problem.initial_covariance + duration * np.diag(np.bincount(model.noise[:, 0], noise**2, model.n))
    std, move = np.sqrt(np.abs(((jacobian @ spread) * jacobian).sum(axis=1))), np.abs(np.nan_to_num(mean - start))
    moving = std.clip(MIN_OF_MOVE * move, MAX_OF_MOVE * np.maximum(move, std))
    return np.where(moving > 0, moving, MIN_OF_MOVE * np.where(mean != 0, np.abs(mean), 1.0))


def targets_of(problem: Problem, model: Model) -> Targets:
    outputs = outputs_of(problem)
    r, blocks = len(outputs.step), list[slice]()
    x = problem.initial_mean[None].repeat(r, axis=0)
    start, jacobian = linearised_outputs(model, outputs, x, problem.times[outputs.step])
    whitening, mean, deviations, held = np.zeros((r, r)), np.zeros(r), np.zeros(r), np.zeros(r)
    block_of, at_most = np.full(r, -1), np.zeros(r, dtype=np.int64)
    for number, target in enumerate(problem.targets):
        first = blocks[-1].stop if blocks else 0
        blocks.append(block := slice(first, first + len(target.states)))
        if target.mean is not None:
            mean[block], held[block] = target.mean, 1.0
        if (covariance := target.covariance) is None:
            covariance = np.diag(_first_deviations(problem, model, start[block], jacobian[block], mean[block]) ** 2)
        else:
            block_of[block], at_most[block] = number, target.match == "at_most"
        whitening[block, block], deviations[block] = _whitening(covariance), np.sqrt(covariance.diagonal())
    spread = sorted((block for block in blocks if block_of[block.start] >= 0), key=lambda block: -at_most[block.start])
    return Targets(
        each=problem.targets,
        blocks=tuple(blocks),
        outputs=outputs,
        whitening=whitening,
        offset=whitening @ mean,
        deviations=deviations,
        held=held,
        block_of=block_of,
        at_most=at_most,
        pairs=np.vstack([upper_triangle(0), *(upper_triangle(b.stop - b.start) + b.start for b in spread)]),
        start=np.where(np.isfinite(start), start, 0.0),
    )
