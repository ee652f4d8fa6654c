"""A covariance-steering problem, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.formulas.expression import Expression
from covctl_cli.problem.formulas.interpolation import LookupTable

Array = NDArray[np.float64]
Scheme = Literal["sde", "euler", "discrete"]

# Of a Runge–Kutta substep. Its ends are read this far inside it, so that a switch on a grid time, as in
# if(t < 1, a, b), stays out of the substeps on both sides.
INSIDE = 1e-6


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
    """The moments that some outputs must have at one grid time: the target itself, or a waypoint."""

    states: tuple[int, ...]  # indices into the problem's `outputs`, which begin with its states
    mean: Array | None  # None leaves it free; a target has this, or the next, or both
    covariance: Array | None
    match: Literal["equal", "at_most"]
    step: int  # within 1..N


@dataclass(frozen=True)
class Constraint:
    """P(excess > 0) <= risk at each of `steps`; or, `over` the path, P(excess > 0 at any of them) <= risk."""

    text: str  # the inequality as the user wrote it; several are joined by " and "
    excess: Expression  # of several inequalities, the `max` of their excesses
    risk: float
    steps: range  # never empty; within 1..N, or within 0..N-1 if `excess` names a control
    over: Literal["step", "path"] = "step"
    parts: tuple[Expression, ...] = ()  # the excess of each inequality, if there are several

    @property
    def faces(self) -> tuple[Expression, ...]:
        return self.parts or (self.excess,)

    @property
    def joint(self) -> bool:
        """Whether its risk is shared between faces or between steps."""
        return len(self.faces) > 1 or (self.over == "path" and len(self.steps) > 1)


@dataclass(frozen=True)
class Sensor:
    """Its reading is `measures` plus Gaussian noise. Neither expression names a control."""

    name: str
    measures: Expression
    std: Expression
    steps: range  # at which it is read; within 0..N-1


@dataclass(frozen=True)
class NormLimit:
    """After any clipping, these controls are scaled back together until their norm is at most `most`."""

    label: str
    controls: tuple[int, ...]  # no control is in two such limits
    most: float


@dataclass(frozen=True)
class Impulses:
    """At each of `steps`, before the plant runs on, the state gains jump + diffusion ξ, and the cost gains `cost`."""

    steps: tuple[int, ...]  # rising; within 0..N-1
    jump: tuple[Expression, ...]  # (n,)
    diffusion: tuple[tuple[Expression, ...], ...]  # (n, any number of standard normals)
    cost: Expression


@dataclass(frozen=True)
class FreeParameter:
    """The solver chooses it. Its value in hand, at first the guess, is among the problem's `parameters`."""

    least: float
    most: float


@dataclass(frozen=True)
class DataSource:
    """What was taken from a data file."""

    key: str  # such as tables.drag
    file: str
    where: str  # its lines and columns, or its arrays
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """dx = drift dt + diffusion dW, to be steered from the initial Gaussian to the target at the least cost."""

    name: str
    description: str
    states: tuple[str, ...]  # those declared, and then the uncertain parameters, which are states that never move
    controls: tuple[str, ...]
    parameters: Mapping[str, float]
    definitions: Mapping[str, Expression]  # each uses only those before it; array formulas add some of their own
    drift: tuple[Expression, ...]  # (n,)
    diffusion: tuple[tuple[Expression, ...], ...]  # (n, p); p may be 0
    running_cost: Expression
    terminal_cost: Expression
    scheme: Scheme
    horizon: float
    steps: int
    initial_mean: Array
    initial_covariance: Array
    target: Target | None
    constraints: tuple[Constraint, ...]
    lower: Array  # (m,) actuator limits, -inf where there is none
    upper: Array
    guess: Array | None  # (N, m) first controls, evaluated at each step's start
    state_guess: Array | None  # (N + 1, n) first states at the grid times; NaN in the columns that are not guessed
    settings: Settings
    document: Mapping[str, Any]  # the problem as plain YAML data, overrides applied; reading it gives this problem
    uncertain: tuple[str, ...] = ()  # the last of `states`
    sensors: tuple[Sensor, ...] = ()  # none if the state is known; exact ones if only parameters are uncertain
    error_covariance: Array | None = None  # (n, n) of the first estimate; None is the start's own, about its mean
    waypoints: tuple[Target, ...] = ()
    targeted_definitions: tuple[str, ...] = ()  # that the target or a waypoint names
    norm_limits: tuple[NormLimit, ...] = ()
    grid: Array | None = None  # (N + 1,) the times, if they were listed
    impulses: Impulses | None = None
    cost_quantile: float | None = None  # that is minimised; None is the mean
    free: Mapping[str, FreeParameter] = field(default_factory=dict)
    # Of each name that was declared as a vector or a matrix. Every other field knows only its components, such as r[0].
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    tables: Mapping[str, LookupTable] = field(default_factory=dict)
    data_sources: tuple[DataSource, ...] = ()  # read for this very object; the document holds only their numbers

    @property
    def outputs(self) -> tuple[str, ...]:
        """All that a target can name."""
        return self.states + self.targeted_definitions

    @property
    def targets(self) -> tuple[Target, ...]:
        """The waypoints, and then the target if there is one."""
        return self.waypoints if self.target is None else (*self.waypoints, self.target)

    @property
    def dt(self) -> float:
        """The length of a step; on an uneven grid, their mean."""
        return self.horizon / self.steps

    @property
    def times(self) -> Array:
        if self.grid is not None:
            return self.grid.copy()
        times = np.arange(self.steps + 1, dtype=np.float64) * self.dt
        times[-1] = self.horizon
        return times
