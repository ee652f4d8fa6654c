"""What the solver hands back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covctl_cli.problem.definition import Array, NormLimit

Status = Literal["solved", "infeasible", "not_converged", "diverged", "interrupted"]

RUNAWAY = 1e4  # target deviations
LOST_TRACK = 3.0  # times the error that the filter believes it has


class SolverInputError(ValueError):
    """The problem, the method and the policy given do not go together."""


@dataclass(frozen=True, eq=False)
class Filter:
    """At step k the estimate e gains L[k] (readings - measures(e)), and after the control it takes the model's step."""

    L: Array  # (N, n, sensors); zero for a sensor that is not read
    P: Array  # (N + 1, n, n) the covariance that it believes its error to have, after each update and at the end
    substeps: NDArray[np.int64]  # (N,) Runge–Kutta steps in the model's step, after any impulse; 1 unless under `sde`


@dataclass(frozen=True, eq=False)
class Policy:
    """u = saturate(u_ref[k] + K[k] (x - x_ref[k])), held from t[k] to t[k + 1]. With sensors, x is the estimate."""

    t: Array  # (N + 1,)
    x_ref: Array  # (N + 1, n)
    u_ref: Array  # (N, m)
    K: Array  # (N, m, n)
    lower: Array  # (m,)
    upper: Array  # (m,)
    norm_limits: tuple[NormLimit, ...] = ()
    filter: Filter | None = None

    @property
    def L(self) -> Array | None:
        return None if self.filter is None else self.filter.L

    def saturate(self, u: Array) -> Array:
        """Clips the controls (..., m), and then scales back those whose norm is limited."""
        u = np.clip(u, self.lower, self.upper)
        for limit in self.norm_limits:
            members = u[..., limit.controls]
            with np.errstate(over="ignore"):
                overflows = np.isinf(np.linalg.norm(members, axis=-1, keepdims=True))
            unit = np.where(overflows, np.abs(members).max(axis=-1, keepdims=True), 1)
            size = np.linalg.norm(members / unit, axis=-1, keepdims=True)
            u[..., limit.controls] = members / unit * (limit.most / np.maximum(size, limit.most / unit))
        return u

    def unsaturated(self, step: int, x: Array) -> Array:
        """What the feedback asks for, which may overflow. A state that is not finite counts as its reference."""
        with np.errstate(all="ignore"):
            return self.u_ref[step] + np.where(np.isfinite(x), x - self.x_ref[step], 0) @ self.K[step].T

    def __call__(self, step: int, x: ArrayLike) -> Array:
        """The control at `step` for one state (n,) or for a batch (..., n).

        A state that is not finite counts as its reference, and so do all if the feedback overflows.
        """
        state = np.asarray(x, dtype=float)
        if not 0 <= step < len(self.u_ref):
            raise IndexError(f"step {step} is outside 0..{len(self.u_ref) - 1}")
        if state.shape[-1:] != self.x_ref.shape[1:]:
            raise ValueError(f"x has shape {state.shape}, but the policy has {self.x_ref.shape[1]} states")
        u = self.unsaturated(step, state)
        return self.saturate(np.where(np.isfinite(u).all(axis=-1, keepdims=True), u, self.u_ref[step]))


@dataclass(frozen=True)
class Estimate:
    """A sampled figure. The true one is within `sampling_error` of `value` with about 99.7% confidence."""

    value: float
    sampling_error: float
    bound: float = math.nan  # which the true one does not exceed; value + sampling_error, unless less was shown

    def __post_init__(self) -> None:
        if math.isnan(self.bound):
            object.__setattr__(self, "bound", self.value + self.sampling_error)


@dataclass(frozen=True)
class RiskReport:
    """How often one constraint was violated, at its worst time."""

    constraint: str
    risk: float
    worst: Estimate
    time: float
    holds: bool
    confirmed: bool  # the whole interval is on the side of what is allowed that `holds` says
    note: str  # for one that holds but is not confirmed, what was shown
    tilted_paths: int = 0  # of the importance sampling that measured the worst rate; 0 if it was counted


@dataclass(frozen=True, eq=False)
class Reached:
    """The moments of one target's outputs. What the target leaves free has an error of zero."""

    mean: Array
    covariance: Array
    mean_error: Estimate
    covariance_error: Estimate


@dataclass(frozen=True, eq=False)
class Tracking:
    """How well the filter knew the state."""

    error: Array  # (n,) the root mean square of the state less its estimate, at the end
    believed: Array  # (n,) what the filter takes that to be
    worst_ratio: float  # of the two, over all states, and the times since each was first on track
    worst_state: int
    worst_time: float

    @property
    def is_lost(self) -> bool:
        return not self.worst_ratio <= LOST_TRACK


@dataclass(frozen=True, eq=False)
class Check:
    """The verdict of a simulation of the real plant. If paths diverged, the figures are those of the others.

    The two errors are the worst over the target and the waypoints, and zero if there are none.
    """

    holds: bool
    tolerance: float
    samples: int
    seed: int
    diverged: int
    mean: Array  # (r,) reached by the target's outputs; empty if there is no target
    covariance: Array  # (r, r)
    mean_error: Estimate
    covariance_error: Estimate
    cost: Estimate
    risks: tuple[RiskReport, ...]
    saturation: Array  # (m,) the share of all steps and paths at which each control was clipped
    certified: bool = False  # it holds, and so does the bound of each error and each violation rate
    reached: tuple[Reached, ...] = ()  # for each of the problem's `targets`
    cost_quantiles: Mapping[float, Estimate] = field(default_factory=dict)  # 0.5, 0.9, 0.99 and the problem's own
    tracking: Tracking | None = None
    beyond_tables: tuple[str, ...] = ()  # a warning for each table whose range the first paths leave

    @property
    def has_run_away(self) -> bool:
        """Whether the paths end so far off that their figures mean nothing."""
        return not (self.mean_error.value < RUNAWAY and self.covariance_error.value < RUNAWAY**2)


@dataclass(frozen=True, eq=False)
class Samples:
    """The same simulation over time."""

    mean: Array  # (N + 1, n)
    covariance: Array  # (N + 1, n, n)
    paths: Array  # (a few dozen, N + 1, n)
    controls: Array  # (the same paths, N, m), after clipping
    terminal: Array  # (up to a few thousand, n)
    violation: Array  # (constraints, N + 1) rates; NaN where one does not apply. Over the path: up to then.
    saturation: Array  # (N, m) rates
    costs: Array | None = None  # (the paths of `terminal`,)
    outputs: Array | None = None  # (the same paths, the outputs of each of the problem's `targets` in turn)
    # With sensors, the state less its estimate, after each update and at the end:
    error_mean: Array | None = None  # (N + 1, n)
    error_covariance: Array | None = None  # (N + 1, n, n)
    errors: Array | None = None  # (the paths of `paths`, N + 1, n)


@dataclass(frozen=True)
class Update:
    """One update of the multipliers. The errors are predicted where `samples` is 0, and sampled otherwise."""

    stage: Literal["newton", "gradient", "correction", "check"]
    cost: float
    mean_error: float
    covariance_error: float
    lambda_norm: float
    gamma_norm: float
    samples: int


@dataclass(frozen=True, eq=False)
class Multipliers:
    """With e = L⁻¹(x_N - μ_T) and L Lᵀ = Σ_T, the Lagrangian adds E[meanᵀ e + eᵀ covariance e] to the cost.

    With waypoints, e holds the outputs of each of the problem's `targets` in turn, and γ is block diagonal.
    """

    mean: Array  # λ (r,)
    covariance: Array  # γ (r, r)
    constraints: Array  # ν (constraints, N + 1)
    spread_price: float


@dataclass(frozen=True)
class Seconds:
    compile: float
    optimize: float
    sample: float
    total: float


@dataclass(frozen=True)
class LogEntry:
    """Why a stage stopped, a fallback that it took, or something that it found."""

    stage: str  # nominal, steering, refinement or validation
    event: Literal["stop", "fallback", "note"]
    name: str  # the stop reason or the fallback's name, such as "converged" or "covariance regularisation"
    detail: str  # a line of figures, which may contain the user's text


@dataclass(frozen=True, eq=False)
class Solution:
    """The best policy found, and the verdict on it. Unless it is solved, any figure may be NaN or infinite."""

    status: Status
    message: str
    policy: Policy
    predicted_cost: float
    check: Check
    samples: Samples
    multipliers: Multipliers
    history: tuple[Update, ...]
    counts: Mapping[str, int]  # path_steps, dual_steps, corrections, paths, substeps, and the kappa in use
    seconds: Seconds
    log: tuple[LogEntry, ...] = ()
    free: Mapping[str, float] = field(default_factory=dict)  # the value chosen for each free parameter
    noiseless_cost: float = math.nan  # of the best trajectory without noise or spread; NaN if none was found
    cut_off: bool = False  # the work budget ended a search that was still gaining
    warnings: tuple[str, ...] = ()  # about a solved run: it was cut off, costs much, or saturates throughout


@dataclass(frozen=True)
class Progress:
    """What the solver is doing now. A `notice` is worth a line that stays, such as why the first run is slow."""

    stage: Literal["compile", "optimize", "sample", "check"]
    detail: str
    notice: bool = False
    entry: LogEntry | None = None  # the entry that has just been added to the log
    done: int = 0  # paths of a long simulation so far
    total: int = 0  # and the paths that it is to have before the next interim analysis; 0 outside one


ProgressCallback = Callable[[Progress], None]
