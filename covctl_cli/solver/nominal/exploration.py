"""The quick search: single-shooting DDP on an augmented Lagrangian.

Its penalty starts small, so the trajectory approaches the target along a cheap route, such as a swing-up that pumps. It
converges slowly where the cost is flat or constraints bind, so it stops at a rough optimum, and says if that is so.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.solver.ddp.descent import MAX_DAMPING, Descent, descend, penalise
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.trajectory import Trajectory, resampled
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.result import OPTIONS, InitialGuess, NominalStop, NominalTrajectory
from covctl_cli.solver.nominal.widths import first_widths, smoothing_for, unsmoothed_cost


@dataclass(frozen=True)
class ExplorationOptions:
    max_steps: int = 200  # more finishes slow searches, and makes hopeless ones costlier
    growth: float = 6.0  # of the penalty. Faster takes fewer steps, but can lock a poor trajectory in.
    max_penalty: float = 1e16  # in unit costs; past it, rounding hides the cost
    rough: float = 1e-2  # the predicted reduction, as a share of the merit, at which the multipliers are updated
    settled: float = 1e-3  # and at which the search ends. Less ranks multistart candidates more reliably.
    negligible: float = 1e-9  # a step that would gain less is not taken
    exact_model: float = 0.05  # a full step whose gain is this near the predicted one has solved its subproblem
    light_damping: float = 0.01  # unless it was damped by more than this
    stalled_growths: int = 4  # consecutive growths of the penalty that gain nothing, before giving up
    progress: float = 0.97  # a growth must shrink the infeasibility to this
    heavy: float = 1e3  # times the cost: with a smaller penalty term, no progress is not yet a stall
    edge_margin: float = 3.0  # scales kept from the edge of the model's domain, where no step can be taken


EXPLORATION = ExplorationOptions()


def explore(workspace: Workspace, guess: InitialGuess, ledger: Ledger) -> NominalTrajectory:
    plant, trajectory = workspace.plant, guess.trajectory or workspace.follow(guess.reference)
    scales = guess.scales or workspace.scales_along(trajectory)
    if len(plant.model.priced_kinks) and trajectory.finite:
        widths = first_widths(plant, trajectory, scales, wide=not guess.near_optimum)
        trajectory = workspace.follow(guess.reference, smoothing_for(plant, widths))
    descent = _begin(workspace, guess, trajectory, scales)
    stop, steps = _iterate(workspace, descent, scales, ledger) if trajectory.finite else (NominalStop.NOT_FINITE, 0)

    state, nu = descent.state, workspace.adjoints.nu.copy()
    trajectory, finite = workspace.current(state.cost), stop is not NominalStop.NOT_FINITE
    K = workspace.feedback(workspace.path)
    cost = unsmoothed_cost(workspace, trajectory, K)
    newton = state.curvature == 1 and not state.damping and state.length == 1
    return NominalTrajectory(
        start=guess.name,
        stop=stop,
        trajectory=trajectory,
        scales=scales,
        K=K,
        lam=descent.next_lam,
        penalty=float(descent.Q[0, 0]),
        nu=nu,
        infeasibility=state.infeasibility if finite else np.inf,
        lagrangian=cost + float(descent.next_lam @ descent.miss + np.vdot(nu, trajectory.c)) if finite else np.inf,
        steps=steps,
        converged=stop is NominalStop.ARRIVED and newton and not plant.model.priced_kinks.any(),
    )


def _begin(workspace: Workspace, guess: InitialGuess, trajectory: Trajectory, scales: Scales) -> Descent:
    penalty = max(guess.penalty, scales.unit_cost)
    workspace.take(trajectory)
    if guess.costate is not None:
        workspace.adjoints.v[:] = resampled(guess.costate, len(trajectory.z))
    workspace.gains.V[:] = workspace.adjoints.mu[:] = 0.0
    descent = workspace.descent(workspace.plant.targets, trajectory.cost, scales)
    descent.lam[:] = guess.lam
    np.fill_diagonal(descent.Q, penalty)
    if workspace.plant.inequalities:
        descent.weight[:] = penalty / (workspace.steps * scales.c**2)
        _move_ceilings(workspace, descent)
    penalise(descent)
    return descent


def _move_ceilings(workspace: Workspace, descent: Descent) -> None:
    """Shifts each constraint's bound by its multiplier. Only hard ones get a margin here; steering adds the others'."""
    inequalities = workspace.plant.inequalities
    margins = EXPLORATION.edge_margin * descent.units * [inequality.hard for inequality in inequalities.each]
    descent.ceiling[:] = -margins * inequalities.applies - workspace.adjoints.nu / descent.weight


def _update_multipliers(workspace: Workspace, descent: Descent, growth: float) -> None:
    descent.lam[:] = descent.next_lam
    descent.Q[:] *= growth
    if workspace.plant.inequalities:
        descent.weight[:] *= growth
        _move_ceilings(workspace, descent)


def _iterate(workspace: Workspace, descent: Descent, scales: Scales, ledger: Ledger) -> tuple[NominalStop, int]:
    """Why it ended, and after how many steps."""
    options, state, unit_cost = EXPLORATION, descent.state, scales.unit_cost
    penalty, stalled, before = float(descent.Q[0, 0]), 0, state.infeasibility
    for step in range(1, options.max_steps + 1):
        ledger.budget.charge(workspace.pass_work)
        size = unit_cost + abs(state.cost) + penalty * state.infeasibility * state.infeasibility
        if not descend(descent, options.negligible * size) or state.damping >= MAX_DAMPING:
            return NominalStop.NO_DESCENT, step
        now, to_gain = state.infeasibility, state.predicted_reduction / size
        if (
            state.length == 1
            and abs(state.agreement - 1) < options.exact_model
            and state.damping < options.light_damping
        ):
            size = unit_cost + abs(state.cost) + penalty * now * now
            to_gain = min(to_gain, abs(state.agreement - 1) * state.predicted_reduction / size, options.rough)
        if now <= OPTIONS.near and to_gain < options.settled:
            return NominalStop.ARRIVED, step
        if ledger.budget.spent:
            return NominalStop.BUDGET, step
        if to_gain <= options.rough:
            growth = options.growth if now > OPTIONS.near else 1.0
            _update_multipliers(workspace, descent, growth)
            penalty *= growth
            heavy = penalty * now * now > options.heavy * (abs(state.cost) + unit_cost * now * now)
            stalled = stalled + 1 if heavy and now > max(options.progress * before, OPTIONS.near) else 0
            before = now
            if stalled >= options.stalled_growths or penalty >= options.max_penalty * unit_cost:
                return NominalStop.STALLED, step
    return NominalStop.ITERATION_LIMIT, options.max_steps
