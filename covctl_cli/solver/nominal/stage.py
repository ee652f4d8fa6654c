"""Local optima of the noiseless problem, from several starts. The search runs on a coarse grid where one will do."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from covctl_cli.model.grid import grid_of
from covctl_cli.model.outputs import outputs_of
from covctl_cli.model.probe import fastest_rate
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.crossings import Obstacles, has_obstacles, with_intersample
from covctl_cli.solver.ddp.substeps import STABLE_STEP, FastModes, max_substeps, stable_grid
from covctl_cli.solver.ddp.trajectory import Reference, resampled
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.nominal.detours import detours
from covctl_cli.solver.nominal.exploration import explore
from covctl_cli.solver.nominal.guesses import along_line, first_controls, open_loop
from covctl_cli.solver.nominal.result import OPTIONS, InitialGuess, NominalResult, NominalStop, NominalTrajectory
from covctl_cli.solver.nominal.searches import quick_search, resumed, thorough_search
from covctl_cli.solver.nominal.starts import Multistart, distinct, is_final
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Progress

STEPS_PER_TIME_CONSTANT = 2.5  # of a coarse grid
GRAZE = 0.5  # of a state's scale or first deviation: how deep a trajectory that has no margins yet may cut a corner


def find_nominal(plant: Plant, ledger: Ledger, warm_start: Reference | None = None) -> NominalResult:
    """Finds local optima of the noiseless problem, within a share of the ledger's budget.

    It continues from `warm_start` if that arrives, and otherwise runs a multistart. Returns the distinct optima, best
    first, or else the trajectory that came nearest; and the plant, with inter-sample constraints if a path would cross
    an obstacle between grid times.
    """
    ledger.progress(Progress(stage="optimize", detail="finding a trajectory"))
    with ledger.budget.at_most(OPTIONS.budget_share * ledger.budget.total):
        result = _with_elastic_target(_find(plant, ledger, warm_start), ledger)
    best = result.optima[0]
    figures = f"cost {best.lagrangian:.6g}, infeasibility {best.infeasibility:.2g}"
    ledger.stopped("nominal", result.stop, f"{figures}, from the start '{best.start}'")
    return result


def find_nearby(plant: Plant, ledger: Ledger, warm_start: Reference) -> NominalResult:
    """The optimum next to that of a slightly different plant.

    If none arrives, it is the trajectory that comes nearest, whose multipliers tell what stands in the way.
    """
    workspace = Workspace(plant, stable_grid(plant, fastest_rate(plant.problem, plant.model)))
    guess = InitialGuess(name="the warm start", reference=warm_start.on_steps(workspace.steps), near_optimum=True)
    found = _continue_from(workspace, guess, ledger)
    if found.arrives:
        if has_obstacles(plant) and _crosses(plant, found):
            workspace = Workspace(with_intersample(plant), workspace.grid)
            found = thorough_search(workspace, guess, ledger)
        return NominalResult(plant=workspace.plant, optima=(found,))
    penalty = abs(workspace.connect(guess.reference).cost) + found.scales.unit_cost
    found = thorough_search(workspace, replace(guess, elastic=True, penalty=penalty), ledger)
    found = replace(found, stop=NominalStop.STALLED, lam=penalty * plant.targets.miss(found.trajectory.y))
    return NominalResult(plant=plant, optima=(found,))


def _find(plant: Plant, ledger: Ledger, warm_start: Reference | None) -> NominalResult:
    problem, controls, rate = plant.problem, first_controls(plant, ledger), fastest_rate(plant.problem, plant.model)
    workspace = Workspace(plant, stable_grid(plant, rate))
    fast = problem.scheme == "sde" and rate * problem.horizon > max_substeps(plant)
    if fast and (stiff := _too_stiff(workspace, controls, ledger)):
        return stiff

    found = [] if warm_start is None else _from_warm_start(workspace, warm_start, ledger)
    if not found and (coarse := _coarsened(plant, rate * problem.horizon)):
        found = _from_coarse_grid(workspace, coarse, controls, ledger)
    found = found or Multistart(workspace, controls, ledger).optima()
    if not has_obstacles(plant):
        return NominalResult(plant=plant, optima=tuple(found))
    if found[0].arrives and not len(plant.inequalities.intersample_sources) and not _crosses(plant, found[0]):
        return NominalResult(plant=plant, optima=(found[0], *(each for each in found[1:] if not _crosses(plant, each))))

    ledger.fallback("nominal", Fallback.DETOUR, "the best path so far passes through an obstacle")
    walled = Workspace(with_intersample(plant), workspace.grid)
    ways = detours(walled, [resumed(walled, found[0]), along_line(plant, controls)], ledger)
    clear = [each for each in found[: OPTIONS.kept] if each.arrives and not _crosses(plant, each)]
    ways += [thorough_search(walled, resumed(walled, each), ledger) for each in clear or found[: not ways]]
    return NominalResult(plant=walled.plant, optima=tuple(distinct(ways)))


def _with_elastic_target(result: NominalResult, ledger: Ledger) -> NominalResult:
    """Noise moves the mean too, so the noiseless trajectory need not remove the last of its residual at any price."""
    plant, best = result.plant, result.optima[0]
    size = abs(best.trajectory.cost) + best.scales.unit_cost
    far = plant.start_distance > 1
    costly = best.arrives and far and np.linalg.norm(best.lam) > OPTIONS.max_mean_multiplier * size
    if not costly or plant.model.linear or plant.problem.settings.moments == "analytic":
        return result
    workspace = Workspace(plant, best.trajectory.grid)
    guess = replace(resumed(workspace, best), elastic=True, penalty=2 * size / OPTIONS.elastic_miss**2, costate=None)
    found = thorough_search(workspace, guess, ledger)
    if not (found.arrives and found.lagrangian < best.lagrangian - OPTIONS.reliable * size):
        return result
    ledger.fallback("nominal", Fallback.ELASTIC_TARGET, f"a miss of {found.infeasibility:.2g} is left to the noise")
    return replace(result, optima=(found, *result.optima))


def _too_stiff(workspace: Workspace, controls: Array, ledger: Ledger) -> NominalResult | None:
    """The open loop, if its fast modes need more substeps than can be had."""
    trajectory = workspace.follow((guess := open_loop(workspace, controls)).reference)
    reference = workspace.reference(trajectory)
    if not trajectory.finite:  # then the fast mode is known only where it was found
        reference = along_line(workspace.plant, controls).reference
    modes = FastModes.along(workspace.plant, reference)
    needed = modes.rates @ np.diff(workspace.problem.times)
    if trajectory.finite and needed <= STABLE_STEP * max_substeps(workspace.plant):
        return None
    with ledger.budget.at_most(0.0):
        found = replace(explore(workspace, guess, ledger), stop=NominalStop.STIFF)
    return NominalResult(plant=workspace.plant, optima=(found,), fast_modes=modes)


def _continue_from(workspace: Workspace, guess: InitialGuess, ledger: Ledger) -> NominalTrajectory:
    """Continues from a guess that is near an optimum: by single shooting if that is enough."""
    plant, followed = workspace.plant, workspace.follow(guess.reference)
    aimed = plant.targets.distance(plant.outputs_along(guess.reference.x)[0])
    near = plant.targets.distance(followed.y) < OPTIONS.runaway_factor * (1 + aimed)
    if followed.finite and near and not plant.model.priced_kinks.any():
        found = quick_search(
            workspace, replace(guess, trajectory=followed, penalty=guess.penalty or abs(followed.cost)), ledger
        )
        if is_final(workspace, found):
            return found
    return thorough_search(workspace, guess, ledger)


def _from_warm_start(workspace: Workspace, policy: Reference, ledger: Ledger) -> list[NominalTrajectory]:
    guess = InitialGuess(name="the warm start", reference=policy.on_steps(workspace.steps), near_optimum=True)
    found = _continue_from(workspace, guess, ledger)
    return [found] if found.arrives else []


def _coarsened(plant: Plant, time_constants: float) -> Plant | None:
    problem = plant.problem
    steps = math.ceil(min(max(OPTIONS.coarse_steps, STEPS_PER_TIME_CONSTANT * time_constants), problem.steps))
    has_own_times = problem.scheme == "discrete" or problem.grid is not None or problem.impulses or problem.waypoints
    if has_own_times or plant.model.linear or 3 * steps > problem.steps:
        return None

    def window(fine: Sequence[int]) -> Sequence[int]:
        if not fine:
            return fine
        first, last = (round(k * steps / problem.steps) for k in (fine[0], fine[-1]))
        lowest, highest = int(fine[0] > 0), steps - (fine[-1] < problem.steps)
        return range(min(max(first, lowest), highest), max(min(last, highest), lowest) + 1)

    inequalities = replace(
        plant.inequalities,
        steps=steps,
        each=tuple(replace(inequality, steps=window(inequality.steps)) for inequality in plant.inequalities.each),
    )
    states = None if problem.state_guess is None else resampled(problem.state_guess, steps + 1)
    target = problem.target and replace(problem.target, step=steps)
    coarse = replace(problem, steps=steps, scheme="sde", state_guess=states, target=target)
    targets = replace(plant.targets, each=coarse.targets, outputs=outputs_of(coarse))
    return replace(plant, problem=coarse, inequalities=inequalities, targets=targets, idle=plant.idle[:steps])


def _from_coarse_grid(workspace: Workspace, coarse: Plant, controls: Array, ledger: Ledger) -> list[NominalTrajectory]:
    """Empty unless the best coarse optimum arrives on the problem's own grid too."""
    steps = coarse.problem.steps
    starts = Multistart(Workspace(coarse, grid_of(coarse.problem)), resampled(controls, steps, held=True), ledger)
    if starts.workspace.grid.first[-1] > workspace.grid.first[-1]:  # the plant needs that many substeps anyway
        return []
    found = [
        _continue_from(workspace, resumed(workspace, each), ledger)
        for each in starts.optima()[: OPTIONS.kept]
        if each.arrives
    ]
    if found and found[0].arrives:
        return distinct(found)
    ledger.fallback("nominal", Fallback.FULL_GRID, f"no optimum on {steps} steps carries over")
    return []


def _crosses(plant: Plant, found: NominalTrajectory) -> bool:
    problem, trajectory = plant.problem, found.trajectory
    scale = found.scales.z[: len(problem.states)]
    deviations = GRAZE * np.minimum(scale, np.where(plant.first_deviations > 0, plant.first_deviations, np.inf))
    rough = trajectory.c.max() > OPTIONS.unmoved * found.scales.c.min()  # such an optimum cuts deeper
    deviations += OPTIONS.near * scale * rough
    crossed = Obstacles(plant, trajectory.grid).crossed(trajectory.z, np.tile(deviations, (problem.steps + 1, 1)))
    return bool(crossed.any())
