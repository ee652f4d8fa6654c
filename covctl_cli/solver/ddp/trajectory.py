"""A noiseless trajectory, and the feedback law from which one is rolled out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.problem.definition import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    grid: Grid
    z: Array  # (J + 1, w) state and control at each substep
    cost: float
    c: Array  # (N + 1, C)
    y: Array  # (r,)
    smoothing: Array  # (N + 1, 2 kinks) of the model that it obeys
    costate: Array  # (J + 1, w) the latest estimate of the value function's gradient

    @property
    def nodes(self) -> Array:
        """(N + 1, w): z at the grid times."""
        return self.z.take(self.grid.first, axis=0)

    @cached_property
    def finite(self) -> bool:
        return math.isfinite(self.cost + sum(self.z[-1].tolist()) + sum(self.y.tolist()) + self.c.sum())


@dataclass(frozen=True, eq=False)
class Reference:
    """States and controls on the control grid, which need not obey the dynamics, and a feedback about them."""

    x: Array  # (N + 1, n)
    u: Array  # (N, m)
    K: Array | float = 0.0  # (N, m, n)

    def on_steps(self, steps: int) -> "Reference":
        """Returns this reference resampled onto a uniform grid of `steps` steps."""
        if steps == len(self.u):
            return self
        K = resampled(self.K, steps, held=True) if isinstance(self.K, np.ndarray) else self.K
        return Reference(x=resampled(self.x, steps + 1), u=resampled(self.u, steps, held=True), K=K)


def resampled(values: Array, count: int, held: bool = False) -> Array:
    """Linearly interpolates `values` from a uniform grid onto one of `count` points over the same span.

    If `held`, each value stands for a whole step, and is placed at its midpoint.
    """
    place = (np.arange(count) + 0.5) * (len(values) / count) - 0.5 if held else np.linspace(0, len(values) - 1, count)
    place = place.clip(0, len(values) - 1)
    below = place.astype(int)
    share = (place - below).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] * (1 - share) + values[np.minimum(below + 1, len(values) - 1)] * share
