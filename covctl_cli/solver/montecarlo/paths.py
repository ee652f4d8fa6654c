"""The work of a path, and how many a simulation may have. Both depend on the problem alone, never on the clock."""

import math

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.model.parts import CONSTRAINTS, DIFFUSION, DYNAMICS, SENSORS
from covctl_cli.solver.montecarlo.controller import BLOCK
from covctl_cli.solver.montecarlo.importance import Proposal
from covctl_cli.solver.plant import Plant

BATCHES = 32  # their scatter gives the sampling error
CHUNK = BATCHES * BLOCK  # one block of each batch, which is what a thread takes at a time
MAX_PATHS = 2**22
MIN_PATHS = 4 * CHUNK
MAX_WORK = 2.5e9  # in one simulation; more certifies heavier tails, and takes longer
PATHS_PER_OUTPUT = 1024  # whatever they cost: the error of a covariance goes as the root of its size over the paths

# In the budget's units, as timed.
OPERATION_WORK = 0.03  # a multiplication in a formula
VARIABLE_WORK = 0.7  # the integrator and the random numbers, for each state, control and Brownian motion
OTHER_VARIABLES = 4  # what the time, the cost and the calls count as
SUBDIVISION_WORK = 2.0  # a factor, where multiplicative noise makes paths subdivide their substeps
SHIFT_WORK = 0.04  # an entry of a mixture's shifts
THRESHOLD_WORK = 0.06  # a weighted count


def path_work(plant: Plant, grid: Grid) -> int:
    """The work of one path, in the budget's units."""
    model, operations = plant.model, plant.model.operations
    substep = VARIABLE_WORK * (model.n + model.m + model.p + OTHER_VARIABLES)
    substep += OPERATION_WORK * (len(grid.nodes) * operations[DYNAMICS] + operations[DIFFUSION])
    if model.noise_feeds_itself and len(model.diffusion.second) and plant.problem.scheme == "sde":
        substep *= SUBDIVISION_WORK
    step = OPERATION_WORK * operations[CONSTRAINTS]
    if sensors := len(plant.problem.sensors):  # the estimate takes the same substeps, with no random numbers
        substep += VARIABLE_WORK * model.n + OPERATION_WORK * len(grid.nodes) * operations[DYNAMICS]
        step += VARIABLE_WORK * sensors + OPERATION_WORK * (2 * operations[SENSORS] + sensors * model.n)
    return int(grid.first[-1] * substep + grid.steps * step)


def importance_work(plant: Plant, grid: Grid, proposal: Proposal) -> int:
    """The work of one path under importance sampling."""
    simulated = path_work(plant, grid) * (grid.first[proposal.last_step] + 1) / (grid.first[-1] + 1)
    return math.ceil(
        simulated + SHIFT_WORK * np.count_nonzero(proposal.shifts) + THRESHOLD_WORK * proposal.thresholds.size
    )


def _in_chunks(paths: float) -> int:
    return int(min(max(paths, MIN_PATHS), MAX_PATHS)) // CHUNK * CHUNK


def affordable_paths(plant: Plant, grid: Grid, work: float) -> int:
    return _in_chunks(work / path_work(plant, grid))


def max_paths(plant: Plant, grid: Grid) -> int:
    min_paths = _in_chunks(PATHS_PER_OUTPUT * len(plant.targets))
    return plant.problem.settings.samples or max(affordable_paths(plant, grid, MAX_WORK), min_paths)


def max_importance_paths(plant: Plant, each: int) -> int:
    """For paths that take `each` work apiece."""
    return plant.problem.settings.samples or _in_chunks(MAX_WORK / each)
