"""The linearised subproblem, the options that it is solved with, and its solution."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.trajectory import Reference, Trajectory
from covctl_cli.solver.incumbent import Candidate
from covctl_cli.solver.inequalities import Kind, quantile
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Filter, Multipliers, Policy
from covctl_cli.solver.targets import Targets

ON_TARGET = 1e-3  # in target deviations and variances, and in the constraints' units
MAX_INFEASIBILITY = 1.0  # in the same units: a linearised solution that is farther off is not refined
BACK_OFF = 2.0  # deviations of a control that are kept inside its limits. Less is cheaper, and saturates more.


@dataclass(frozen=True)
class SteeringOptions:
    """Options of `rounds.py`. A round is one outer iteration, with one linearisation. Costs are shares of the total."""

    max_rounds: int = 120
    settled: float = 1e-5  # the predicted reduction at convergence
    dual_steps: int = 60  # Newton steps in all, unless they are cheap
    cheap_step: float = 5e7  # a Newton step is cheap if its cone program takes less work than this
    dual_steps_in_round: int = 40
    # In tolerances from the dual's optimum: near enough for a round to move the trajectory.
    early_distance: float = 50.0
    cone_tolerance: float = 1e-3  # of the predicted reduction
    max_lag: float = 0.4  # |log(σ / s)|; less updates s more often, and restarts the Newton steps each time
    patience: int = 12  # rounds without progress, before it stops
    max_failed_searches: int = 3
    progress: float = 0.97  # a round makes progress if it shrinks the infeasibility to this share
    comparable: float = 1e-2  # only a round that predicts a smaller reduction shows how near the target is reachable
    prohibitive: float = 1e5  # times the cost: a lower bound this high shows the target to be out of reach
    negligible: float = 1e-11  # a step of the trajectory with a smaller predicted reduction is not taken
    # A quadratic penalty holds the mean, in the path pass alone. More converges faster, until nonlinearity matters.
    first_penalty: float = 10.0
    exact_penalty: float = 1e6  # when one convex problem is the whole problem
    max_penalty: float = 1e13
    # Where noise depends on the trajectory, a weaker penalty lets the mean be traded for covariance.
    penalty_over_gamma: float = 100.0
    # The proximal weight. More keeps the multipliers small where the linearisation is infeasible, and slows them.
    proximal_weight: float = 1e-3
    min_proximal_weight: float = 1e-14
    # The dual ignores how the linearisation moves with the trajectory, so the rounds can cycle. Damping ends that.
    cycling: float = 0.7  # it is cycling if the predicted reduction has not shrunk to this share in four rounds
    cycle_damping: float = 20.0
    min_cycle_damping: float = 0.01
    # The initial damping where only constraints hold a control: an unconverged dual would move it far away.
    flat_damping: float = 1.0
    # The filter's error channels are linear in the trajectory. A step is undone if the cost that they failed to predict
    # is this share of its reduction.
    max_unpredicted_share: float = 0.75
    max_growth: float = 4.0  # of the multipliers in one round, as a share of their size plus the cost
    max_decrease: float = 0.5  # the same for a decrease, with `min_multiplier_size` of the cost added
    min_multiplier_size: float = 0.01  # that share of the cost
    trial_lengths: tuple[float, ...] = (1.0, 0.3, 0.1, 0.02)  # with such channels, the longest step of each line search
    # The kinks' widths and the curvature's weights lag a round behind the covariance, so they must be frozen.
    min_lag_rounds: int = 4  # before they are frozen, if nearly converged. Fewer leave more to the refinement.
    max_lag_rounds: int = 25
    nearly_met: float = 0.05
    nearly_settled: float = 1e-4
    width_change: float = 0.05  # of the widths' sum


THOROUGH = SteeringOptions()
BRIEF = SteeringOptions(max_rounds=12, dual_steps=4)  # from a trajectory that does not reach the target's mean


class SteeringStop(StrEnum):
    CONVERGED = "converged"
    OUT_OF_REACH = "out of reach"  # in this linearisation, any policy that met the target would cost vastly more
    NO_PROGRESS = "no progress"
    NO_DESCENT = "no descent"
    ITERATION_LIMIT = "iteration limit"
    BUDGET = "budget spent"
    NOT_FINITE = "not finite"


@dataclass(frozen=True, eq=False)
class Subproblem:
    plant: Plant
    targets: Targets  # the plant's, unless they have been shifted or scaled
    quantiles: Array  # (C,) q of each constraint
    kappa: int
    regularisation: float = 0.0  # the weight on the variance of the variables in which the dynamics are nonlinear
    convexification: float = 0.0  # and on that of all variables, against a concave cost
    first_gain: int = 0  # steps before it get no feedback
    barrier: float = 0.0  # on Q_uu
    elasticity: float = 0.0  # the violation that is allowed for each unit of a multiplier
    margins: Array | float = 0.0  # (N + 1, C) added to each constraint's back-off

    def with_back_off(self, back_off: float) -> "Subproblem":
        quantiles = self.quantiles.copy()
        quantiles[self.plant.inequalities.of(Kind.LIMIT)] = back_off
        return replace(self, quantiles=quantiles)


def subproblem_of(plant: Plant) -> Subproblem:
    """Returns the plant's own linearised problem, with the default back-offs and no relaxation."""
    quantiles = [
        BACK_OFF if each.kind is Kind.LIMIT else max(quantile(each.risk), 0.0) for each in plant.inequalities.each
    ]
    # With a known start, a first gain only adds a needless condition on Q_uu. The second step's gain then stands in.
    known_start = not plant.problem.initial_covariance.any()
    second_is_alike = len(plant.idle) > 1 and (plant.idle[0] == plant.idle[1]).all()
    return Subproblem(
        plant=plant,
        targets=plant.targets,
        quantiles=np.array(quantiles, dtype=float),
        kappa=plant.problem.settings.kappa or 0,
        first_gain=int(known_start and second_is_alike),
    )


@dataclass(frozen=True, eq=False)
class Iterate:
    """The trajectory, gains and multipliers from which steering can start or resume."""

    trajectory: Trajectory
    K: Array  # a feedback that stabilises it
    scales: Scales
    cost_scale: float
    lam: Array
    penalty: float  # on the mean
    gamma: Array
    nu: Array
    deviation: Array | None = None  # (N + 1, C) σ of each constraint, once it is known
    excess: Array | None = None  # (N + 1, C) each constraint's value with its back-off, once it is known
    control_covariance: Array | None = None  # (N, m, m), if a constraint is nonlinear in the controls
    Sigma: Array | None = None  # (N + 1, w, w) of z, once it is known, if there are sensors


@dataclass(frozen=True, eq=False)
class SubproblemSolution:
    stop: SteeringStop
    subproblem: Subproblem
    iterate: Iterate
    policy: Policy
    cost: float
    Sigma: Array  # (N + 1, w, w) of z
    R: Array  # (N, m, m): Rᵀ R = Q_uu⁻¹
    infeasibility: float  # the worst residual or violation, in deviations and variances

    @property
    def on_target(self) -> bool:
        return self.infeasibility < max(3 * ON_TARGET, self.subproblem.plant.problem.settings.tolerance / 3)

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better: solutions that are on target by their cost, and then the others by their infeasibility."""
        return (0.0, self.cost) if self.on_target else (self.infeasibility, 0.0)

    @property
    def back_off_prices(self) -> Array:
        """(N + 1, C) ν q σ: to first order, what each constraint's back-off adds to the cost at each step."""
        if self.iterate.deviation is None:
            return np.zeros(self.iterate.nu.shape)
        return self.iterate.nu * self.iterate.deviation * self.subproblem.quantiles

    @property
    def may_be_met(self) -> bool:
        """Whether the real plant may meet the problem near this solution, although the linearised one may not."""
        if self.subproblem.plant.linear_and_free:
            return self.on_target
        return self.infeasibility < MAX_INFEASIBILITY

    @property
    def cost_size(self) -> float:
        """The size of the cost that relative tolerances refer to."""
        return max(abs(self.cost), self.iterate.cost_scale)

    @property
    def covariance(self) -> Array:
        """Of the outputs, whitened by the plant's targets."""
        plant = self.subproblem.plant
        return plant.targets.covariance(plant.targets.whitening @ plant.outputs_along(self.policy.x_ref)[1], self.Sigma)

    @property
    def law(self) -> Reference:
        return Reference(x=self.policy.x_ref, u=self.policy.u_ref, K=self.policy.K)

    @cached_property
    def candidate(self) -> Candidate:
        """With the multipliers in the coordinates of the plant's target."""
        subproblem, iterate, plant = self.subproblem, self.iterate, self.subproblem.plant
        widening = np.eye(len(plant.targets))
        if subproblem.targets.whitening is not plant.targets.whitening:
            widening = subproblem.targets.whitening @ np.linalg.inv(plant.targets.whitening)
        multipliers = Multipliers(
            mean=widening.T @ iterate.lam,
            covariance=widening.T @ iterate.gamma @ widening,
            constraints=plant.inequalities.by_constraint(iterate.nu, len(plant.problem.constraints)),
            spread_price=subproblem.regularisation + subproblem.convexification,
        )
        return Candidate(
            policy=self.policy,
            plant=plant,
            grid=iterate.trajectory.grid,
            predicted_cost=self.cost,
            multipliers=multipliers,
            kappa=subproblem.kappa,
        )


def policy_of(plant: Plant, law: Reference, filter: Filter | None = None) -> Policy:
    """Returns the policy with this feedback law and filter, and the plant's time grid and control limits."""
    problem = plant.problem
    K = np.empty((*law.u.shape, law.x.shape[1]))
    K[:] = law.K
    return Policy(
        t=problem.times,
        x_ref=law.x.copy(),
        u_ref=law.u.copy(),
        K=K,
        lower=problem.lower,
        upper=problem.upper,
        norm_limits=problem.norm_limits,
        filter=filter,
    )
