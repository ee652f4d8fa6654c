"""Parts of a miss that no control can mend."""

import numpy as np

from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.nominal.result import NominalResult
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.validation.misses import listed, main_places, targeted_name
from covctl_cli.solver.validation.stage import Validation

NO_HOLD = 1e-5  # of the controls' hold on a typical targeted direction


def beyond_control(plant: Plant, validation: Validation) -> str | None:
    """States that no control reaches, directly or through others, behave the same under every policy."""
    problem, model, check, target = plant.problem, plant.model, validation.check, plant.problem.target
    links = [(row, a) for row, a in model.dynamics.first.tolist() if row < model.n]
    links += [(model.noise[entry, 0], a) for entry, a in model.diffusion.first.tolist()]
    reached = set(range(model.n, model.n + model.m))
    while more := {row for row, a in links if a in reached} - reached:
        reached |= more
    free = [place for place, state in enumerate(target.states) if state not in reached]
    if not free or not np.isfinite(validation.evaluation.moments.error):
        return None
    wanted = target.covariance.diagonal()
    excess = check.covariance.diagonal() / wanted - 1
    off = np.abs(check.mean - target.mean) / np.sqrt(wanted) - check.mean_error.sampling_error
    wide = (np.abs(excess) if target.match == "equal" else excess) - check.covariance_error.sampling_error
    names = [targeted_name(problem, place) for place in free if max(off[place], wide[place]) > check.tolerance]
    if not names:
        return None
    return (
        f"No control acts on {listed(names)}, directly or through other states. Give a control a way in, "
        "leave the state out of target.states, or set its target to what it reaches by itself."
    )


def conserved_combination(nominal: NominalResult, validation: Validation) -> str | None:
    """A combination of the targeted states that the dynamics tie together, as a quaternion's norm, and that misses."""
    plant, best, moments = nominal.plant, nominal.optima[0], validation.evaluation.moments
    if plant.model.linear or len(plant.target) < 2 or validation.check.has_run_away:
        return None
    workspace, n, r = Workspace(plant, best.trajectory.grid), plant.model.n, len(plant.target)
    workspace.expand(best.trajectory)
    workspace.gains.K[:, : workspace.m, :n] = validation.candidate.policy.K  # so that an unstable mode hides nothing
    reach = workspace.response(plant.target.W).Psi[workspace.grid.first[:-1], n : n + workspace.m, :r]
    reach = np.nan_to_num(reach * best.scales.z[n:, None], posinf=0.0, neginf=0.0).reshape(-1, r)
    levels, axes = np.linalg.eigh(reach.T @ reach)
    held, tolerance = axes[:, 0], validation.check.tolerance
    excess = held @ moments.covariance @ held - 1
    misses = max(abs(held @ moments.mean), excess if plant.target.at_most else abs(excess)) > tolerance
    if not (misses and levels[0] < NO_HOLD**2 * np.median(levels[1:])):
        return None
    problem = plant.problem
    weights = held @ plant.target.W[:, problem.target.states] * np.sqrt(problem.target.covariance.diagonal())
    names = [targeted_name(problem, place) for place in main_places(weights)]
    tied = f"a combination of {listed(names)}" if len(names) > 1 else names[0]
    return (
        f"Along the path found, no control moves {tied}: the dynamics keep it fixed, as they do a unit norm, and the "
        f"target asks for another value of it. Leave {'one of them' if len(names) > 1 else 'it'} out of target.states."
    )
