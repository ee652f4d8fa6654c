"""Step-size control for the `sde` scheme: the substeps in each control step, by stability and by step doubling."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.grid import Grid, grid_of
from covctl_cli.model.probe import drift_jacobians
from covctl_cli.native.record import Indices
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.errors import hold_errors
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.plant import Plant

BIAS = 0.15  # the integrator's share of the tolerance. Less takes more substeps, in every sampled path too.
MAX_BYTES = 4e8  # in one workspace
MAX_TOTAL_SUBSTEPS = 50_000  # past this, sampling takes minutes
STABLE_STEP = 1.8  # the longest substep, in time constants of the fastest mode. RK4 is stable up to 2.8.
MAX_GROWTH = 8.0  # of the substep count in one refinement, since so large an error estimate is unreliable
MAX_EVEN_GROWTH = 3.0  # the same for all steps at once, where overshooting is costlier
SAFETY = 1.1  # a factor on the growth, so that one refinement is enough
DIVERGED_SUBSTEPS = 16  # per step; if a trajectory is still not finite with this many, more will not help
MIN_DEVIATION = 0.1  # of a constraint's largest deviation: a floor on the unit that its errors are measured in
# The weight of an error in a constraint's mean (which sampling corrects), relative to one in a target's.
CONSTRAINT_DRIFT = 0.3


def max_substeps(plant: Plant) -> int:
    """Returns the limit on the number of substeps over the whole horizon."""
    problem, model = plant.problem, plant.model
    each = 8 * padded(model.n + model.m) ** 2 * (7 + model.multiplicative)
    return max(problem.steps, int(min(MAX_BYTES / each, MAX_TOTAL_SUBSTEPS)) * (problem.scheme == "sde"))


def affordable(plant: Plant, substeps: Array | Indices) -> Indices:
    """Returns `substeps` (N,) rounded up, and scaled down if their sum exceeds `max_substeps`."""
    wanted, limit = np.ceil(substeps).clip(1, MAX_TOTAL_SUBSTEPS), max_substeps(plant)
    return (wanted if wanted.sum() <= limit else np.maximum(wanted * limit // wanted.sum(), 1)).astype(np.int64)


def stable_grid(plant: Plant, fastest_rate: float) -> Grid:
    """Returns a grid on which the integrator is stable for a mode of this rate, as far as `max_substeps` allows."""
    problem = plant.problem
    lengths = problem.dt if problem.grid is None else np.diff(problem.grid)
    return grid_of(problem, affordable(plant, np.full(problem.steps, fastest_rate / STABLE_STEP) * lengths))


@dataclass(frozen=True, eq=False)
class FastModes:
    """The fastest mode at the start of each control step."""

    rates: Array
    states: Indices  # the state that takes the largest part in it

    @classmethod
    def along(cls, plant: Plant, reference: Reference) -> "FastModes":
        z = np.nan_to_num(np.hstack((reference.x[:-1], reference.u)), posinf=0.0, neginf=0.0)
        jacobians = drift_jacobians(plant.model, z, plant.problem.times[:-1])
        own_rates = np.abs(jacobians.diagonal(axis1=1, axis2=2))
        return cls(rates=np.abs(np.linalg.eigvals(jacobians)).max(axis=1), states=own_rates.argmax(axis=1))


@dataclass(frozen=True, eq=False)
class _Prediction:
    mean: Array  # whitened, as is the covariance
    covariance: Array
    units: Array
    c: Array  # of the chance constraints
    deviation: Array
    cost: float


def _predict(workspace: Workspace, law: Reference, P: Array | None) -> _Prediction:
    targets, chance = workspace.plant.targets, len(workspace.plant.inequalities.of(Kind.CHANCE, Kind.FACE))
    trajectory = workspace.linearise_loop(law)
    if P is not None:
        hold_errors(workspace.E.errors, P)
    cost = trajectory.cost + workspace.propagate()
    covariance = workspace.target_covariance()
    return _Prediction(
        mean=targets.miss(trajectory.y),
        covariance=covariance * targets.pattern,
        units=targets.units(covariance.diagonal()),
        c=trajectory.c[:, :chance],
        deviation=workspace.moments.variance[:, :chance] ** 0.5,
        cost=cost,
    )


def accurate_grid(workspace: Workspace, law: Reference, P: Array | None = None) -> Grid:
    """The workspace's grid, or a finer one if doubling its substeps moves the linearised moments under `law`.

    With sensors, P is the covariance of the estimation error, which the workspace must have room for.
    """
    plant, grid = workspace.plant, workspace.grid
    if grid.first[-1] + grid.steps > max_substeps(plant):
        return grid
    coarse = _predict(workspace, law, P)
    errors = None if P is None else workspace.E.errors
    fine = _predict(Workspace(plant, grid_of(plant.problem, 2 * grid.substeps), errors), law, P)
    if not np.isfinite(fine.cost) and grid.substeps.min() >= DIVERGED_SUBSTEPS:
        return grid
    size = fine.covariance.diagonal().max(initial=1.0)
    drift = np.linalg.norm((coarse.mean - fine.mean) / fine.units) / size**0.5
    # The factor makes it Richardson's estimate.
    noise = 4 / 3 * np.abs(coarse.covariance - fine.covariance).sum(axis=0).max(initial=0.0) / size
    if fine.c.size:
        floor = MIN_DEVIATION * fine.deviation.max(axis=0) + 1e-6 * np.abs(fine.c).max(axis=0) + 1e-300
        unit = np.maximum(fine.deviation, floor)
        drift = max(drift, CONSTRAINT_DRIFT * (np.abs(coarse.c - fine.c) / unit).max())
        noise = max(noise, (np.abs(coarse.deviation - fine.deviation) / unit).max())
    noise = max(noise, abs(coarse.cost - fine.cost) / (abs(fine.cost) + 1e-300))
    # The drift's error falls as h⁴, and the noise's as h².
    allowed = BIAS * plant.problem.settings.tolerance
    growth = np.max([(drift / allowed) ** 0.25, (noise / allowed) ** 0.5])
    if growth <= 1:
        return grid
    finer = affordable(plant, grid.substeps * np.fmin(SAFETY * growth, MAX_EVEN_GROWTH))
    return grid_of(plant.problem, finer) if finer.sum() > grid.first[-1] else grid
