"""The tuning parameters and the results of the nominal stage."""

import math
from dataclasses import dataclass
from enum import StrEnum

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.substeps import FastModes
from covctl_cli.solver.ddp.trajectory import Reference, Trajectory
from covctl_cli.solver.plant import Plant


@dataclass(frozen=True)
class NominalOptions:
    """Distances are in target deviations, or in a constraint's or a state's scale. Each search has its own options."""

    near: float = 0.5  # an optimum this near has arrived; steering closes the rest
    reliable: float = 0.02  # of the cost; if polishing gains more, the quick searches are not to be trusted
    unmoved: float = 1e-3  # of a control's scale: a search that moves it less has not left its start
    runaway_factor: float = 10.0  # a trajectory that ends this many times farther off than it should has run away
    same: float = 1e-3  # of the cost: optima this close are one, and the first found stands for it
    distinct: float = 5e-3  # and of optima this close only the cheapest is kept
    kept: int = 3  # optima that are handed on, in case the spread makes the best one costly
    kept_in_reserve: int = 12  # of those that are finished anyway, in case no feedback can hold the first few
    coarse_steps: int = 40  # a coarse grid has this many, and serves if the real one has three times more
    max_detours: int = 40  # searches round obstacles
    # In costs per deviation. If the target mean's multiplier is larger, a residual is allowed.
    max_mean_multiplier: float = 2.0
    elastic_miss: float = 0.3  # the residual that then costs as much as the trajectory
    budget_share: float = 0.35


OPTIONS = NominalOptions()


@dataclass(frozen=True, eq=False)
class InitialGuess:
    name: str
    reference: Reference
    trajectory: Trajectory | None = None  # if the reference has been followed already
    near_optimum: bool = False  # then its kinks need no wide start, and its constraints no strong barrier
    scales: Scales | None = None  # by default, those along it
    penalty: float = 0.0  # on the residual. A light first one finds a cheap way; a heavy one stays near the guess.
    lam: Array | float = 0.0
    costate: Array | None = None
    elastic: bool = False  # the residual is only ever charged that penalty


class NominalStop(StrEnum):
    ARRIVED = "arrived"
    STALLED = "stalled"  # a far heavier penalty brought it no nearer
    NO_DESCENT = "no descent"
    ITERATION_LIMIT = "iteration limit"
    BUDGET = "budget spent"
    NOT_FINITE = "not finite"
    STIFF = "too stiff"


@dataclass(frozen=True, eq=False)
class NominalTrajectory:
    """The end of one search, with its multipliers. It has no gaps."""

    start: str  # the name of its initial guess
    stop: NominalStop
    trajectory: Trajectory
    scales: Scales  # where a quick search began, or where a thorough one ended
    K: Array  # (N, m, n) the feedback of its last step
    lam: Array  # (r,) on the whitened residual
    penalty: float
    nu: Array  # (N + 1, C)
    infeasibility: float  # the targets' residual or the worst violation
    lagrangian: float  # the cost, with what remains of the residual and the violations priced in
    steps: int
    converged: bool  # to a local minimum of the unsmoothed problem, accurately integrated; else it is only rough
    elastic: bool = False  # it keeps a small residual, which would be very costly to close
    spread_price: float = 0.0  # the smallest γ that steering should start from

    @property
    def arrives(self) -> bool:
        return self.stop is NominalStop.ARRIVED


@dataclass(frozen=True, eq=False)
class NominalResult:
    plant: Plant  # with inter-sample constraints, if it needs them
    optima: tuple[NominalTrajectory, ...]  # distinct, best first; never empty
    fast_modes: FastModes | None = None  # if it is too stiff

    @property
    def stop(self) -> NominalStop:
        return self.optima[0].stop

    @property
    def cost(self) -> float:
        """Of the best optimum; NaN if no search arrived."""
        return self.optima[0].lagrangian if self.optima[0].arrives else math.nan
