"""A covariance-steering problem, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.formulas.expression import Expression

Array = NDArray[np.float64]
Scheme = Literal["sde", "euler", "discrete"]


@dataclass(frozen=True)
class Settings:
    """The `solver` section."""

    method: Literal["newton", "gradient"] = "newton"
    kappa: int | None = None  # None is 0, but for the curvature in a control whose cost is flat
    moments: Literal["sampled", "analytic"] = "sampled"
    tolerance: float = 0.02  # 0.1 by default under `gradient`
    seed: int = 0
    samples: int | None = None  # the most paths in one simulation; None leaves it to the solver


@dataclass(frozen=True, eq=False)
class Target:
    states: tuple[int, ...]  # indices into the problem's states
    mean: Array
    covariance: Array
    match: Literal["equal", "at_most"]


@dataclass(frozen=True)
class Constraint:
    """P(excess > 0) <= risk at each of `steps`."""

    text: str  # the inequality as the user wrote it
    excess: Expression
    risk: float
    steps: range  # never empty; within 1..N, or within 0..N-1 if `excess` names a control


@dataclass(frozen=True, eq=False)
class Problem:
    """dx = drift dt + diffusion dW, to be steered from the initial Gaussian to the target at the least cost."""

    name: str
    description: str
    states: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: Mapping[str, float]
    definitions: Mapping[str, Expression]  # each uses only those before it
    drift: tuple[Expression, ...]  # (n,)
    diffusion: tuple[tuple[Expression, ...], ...]  # (n, p); p may be 0
    running_cost: Expression
    terminal_cost: Expression
    scheme: Scheme
    horizon: float
    steps: int
    initial_mean: Array
    initial_covariance: Array
    target: Target
    constraints: tuple[Constraint, ...]
    lower: Array  # (m,) actuator limits, -inf where there is none
    upper: Array
    guess: Array | None  # (N, m) first controls, evaluated at each step's start
    state_guess: Array | None  # (N + 1, n) first states at the grid times; NaN in the columns that are not guessed
    settings: Settings
    document: Mapping[str, Any]  # the problem as plain YAML data, overrides applied; reading it gives this problem

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def times(self) -> Array:
        times = np.arange(self.steps + 1, dtype=np.float64) * self.dt
        times[-1] = self.horizon
        return times
