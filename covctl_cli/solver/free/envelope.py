"""The gradient of the optimal cost in the free parameters, with no further solve.

By the envelope theorem it is that of the Lagrangian at the solution's own policy and multipliers: dJ/dp = ∂L/∂p. A free
parameter may stand for any number, a time of the grid included, so ∂L/∂p is taken by differences between plants.

By weak duality the Lagrangian is never above the optimal cost. So it also bounds the cost where there is no solution.
"""

import math
from dataclasses import replace

import numpy as np

from covctl_cli.model.grid import grid_of
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.result import NominalTrajectory
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.steering.result import THOROUGH, SubproblemSolution
from covctl_cli.solver.steering.rounds import Rounds
from covctl_cli.solver.steering.steerer import Steerer


def steered_lagrangian(plant: Plant, solution: SubproblemSolution, ledger: Ledger) -> float:
    """Of the linearised problem on `plant`, which differs a little from the solution's own."""
    own, steerer = solution.subproblem.plant, Steerer(plant, ledger)
    if plant.problem.steps != own.problem.steps:
        return math.nan
    targets = plant.targets
    if solution.subproblem.targets is not own.targets:  # they were shifted to where an elastic trajectory ends
        targets = replace(targets, offset=targets.offset + solution.subproblem.targets.offset - own.targets.offset)
    iterate = steerer.on_grid(solution.iterate, grid_of(plant.problem, solution.iterate.trajectory.grid.substeps))
    subproblem = replace(solution.subproblem, plant=plant, targets=targets)
    return Rounds(steerer.workspace(iterate.trajectory.grid), subproblem, iterate, THOROUGH, ledger).dual_value()


def nominal_lagrangian(plant: Plant, found: NominalTrajectory) -> float:
    """Of the noiseless problem on `plant`, which differs a little from the one that `found` is for."""
    trajectory = found.trajectory
    if plant.problem.steps != trajectory.grid.steps:
        return math.nan
    workspace = Workspace(plant, grid_of(plant.problem, trajectory.grid.substeps))
    followed = workspace.follow(workspace.reference(trajectory, found.K), trajectory.smoothing)
    return followed.cost + float(found.lam @ plant.targets.miss(followed.y) + np.vdot(found.nu, followed.c))
