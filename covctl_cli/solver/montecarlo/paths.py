"""How many paths a simulation may have. It depends on the problem alone, never on the clock."""

from covctl_cli.model.grid import Grid
from covctl_cli.solver.montecarlo.sampler import CHUNK
from covctl_cli.solver.plant import Plant

MOST_PATHS = 2**22
FEWEST_PATHS = 4 * CHUNK
MOST_WORK = 2.5e9  # in one simulation; more confirms smaller risks and heavier tails, and takes longer


def path_work(plant: Plant, grid: Grid) -> int:
    """Of one path, in the budget's units."""
    model = plant.model
    subdivided = model.noise_feeds_itself and len(model.diffusion.second) and plant.problem.scheme == "sde"
    return int(grid.first[-1]) * (model.n + model.m + model.p + 4) * (2 if subdivided else 1)


def affordable_paths(plant: Plant, grid: Grid, work: float) -> int:
    return int(min(max(work / path_work(plant, grid), FEWEST_PATHS), MOST_PATHS)) // CHUNK * CHUNK


def most_paths(plant: Plant, grid: Grid) -> int:
    return plant.problem.settings.samples or affordable_paths(plant, grid, MOST_WORK)
