"""Diagnoses uncontrollability: the parts of a residual that no control can remove."""

import numpy as np

from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.nominal.result import NominalResult
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.validation.misses import listed, main_places, targeted_name
from covctl_cli.solver.validation.stage import Validation

MIN_AUTHORITY = 1e-5  # of the controls' authority over a typical targeted direction


def beyond_control(plant: Plant, validation: Validation) -> str | None:
    """States that no control reaches, directly or through others, behave the same under every policy."""
    problem, model, check = plant.problem, plant.model, validation.check
    links = [(row, a) for row, a in model.dynamics.first.tolist() if row < model.n]
    links += [(model.noise[entry, 0], a) for entry, a in model.diffusion.first.tolist()]
    reached = set(range(model.n, model.n + model.m))
    while more := {row for row, a in links if a in reached} - reached:
        reached |= more
    defined = {model.n + output for output, a in model.outputs.first.tolist() if a in reached}
    reached, names = (reached & set(range(model.n))) | defined, []
    for target, got in zip(problem.targets, check.reached, strict=True) if np.isfinite(check.cost.value) else ():
        wanted = (got.covariance if target.covariance is None else target.covariance).diagonal()
        excess = got.covariance.diagonal() / wanted - 1
        off = np.abs(0.0 if target.mean is None else got.mean - target.mean) / np.sqrt(wanted)
        wide = (np.abs(excess) if target.match == "equal" else excess) - got.covariance_error.sampling_error
        misses = np.fmax(off - got.mean_error.sampling_error, wide) > check.tolerance
        names += [
            targeted_name(problem, target, i) for i, s in enumerate(target.states) if misses[i] and s not in reached
        ]
    if not names:
        return None
    return (
        f"No control acts on {listed(names)}, directly or through other states. Give a control a way in, "
        "leave the state out of target.states, or set its target to what it reaches by itself."
    )


def conserved_combination(nominal: NominalResult, validation: Validation) -> str | None:
    """A combination of the targeted states that the dynamics tie together, as a quaternion's norm, and that misses."""
    plant, best, moments = nominal.plant, nominal.optima[0], validation.evaluation.moments
    target = plant.problem.target
    if plant.model.linear or target is None or len(target.states) < 2 or validation.check.has_run_away:
        return None
    if plant.problem.settings.moments == "analytic":  # any plant misses a little then
        return None
    workspace, n = Workspace(plant, best.trajectory.grid), plant.model.n
    block, own = plant.targets.blocks[-1], moments.each[-1]
    workspace.expand(best.trajectory, curved=False)
    workspace.gains.K[:, : workspace.m, :n] = validation.candidate.policy.K  # so that an unstable mode hides nothing
    reach = workspace.response(workspace.target_jacobian()).Psi[workspace.grid.first[:-1], n : n + workspace.m, block]
    reach = np.concatenate(np.nan_to_num(reach * best.scales.z[n:, None], posinf=0.0, neginf=0.0))
    eigenvalues, eigenvectors = np.linalg.eigh(reach.T @ reach)
    held, tolerance = eigenvectors[:, 0], validation.check.tolerance
    excess = held @ own.covariance @ held - 1
    misses = max(abs(held @ own.mean), excess if own.at_most else abs(excess)) > tolerance
    if not (misses and eigenvalues[0] < MIN_AUTHORITY**2 * np.median(eigenvalues[1:])):
        return None
    weights = held @ plant.targets.whitening[block, block] * plant.targets.deviations[block]
    names = [targeted_name(plant.problem, target, place) for place in main_places(weights)]
    tied = f"a combination of {listed(names)}" if len(names) > 1 else names[0]
    return (
        f"Along the path found, no control moves {tied}: the dynamics keep it fixed, as they do a unit norm, and the "
        f"target asks for another value of it. Leave {'one of them' if len(names) > 1 else 'it'} out of target.states."
    )
