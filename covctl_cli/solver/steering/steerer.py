"""Solves subproblems of one plant, on work arrays that it keeps from one to the next."""

from dataclasses import replace

from covctl_cli.model.grid import Grid
from covctl_cli.solver.ddp.substeps import accurate_grid
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.estimation.estimator import workspace_with_errors
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.steering.result import THOROUGH, Iterate, SteeringOptions, Subproblem, SubproblemSolution
from covctl_cli.solver.steering.rounds import Rounds

MAX_REFINEMENTS = 8  # of the grid


class Steerer:
    def __init__(self, plant: Plant, ledger: Ledger) -> None:
        self.plant, self.ledger = plant, ledger
        self._workspace: Workspace | None = None

    def workspace(self, grid: Grid) -> Workspace:
        if self._workspace is None or self._workspace.grid is not grid:
            self._workspace = workspace_with_errors(self.plant, grid)
        return self._workspace

    def solve(
        self, subproblem: Subproblem, start: Iterate, options: SteeringOptions = THOROUGH
    ) -> SubproblemSolution | None:
        """Solves `subproblem` from `start`, or comes as near as it can. None if the linearisation is not finite."""
        return Rounds(self.workspace(start.trajectory.grid), subproblem, start, options, self.ledger).run()

    def on_grid(self, iterate: Iterate, grid: Grid) -> Iterate:
        """Returns the iterate with its trajectory simulated again on another grid of substeps."""
        workspace, old = self.workspace(grid), iterate.trajectory
        trajectory = workspace.follow(workspace.reference(old, iterate.K), old.smoothing)
        return replace(iterate, trajectory=replace(trajectory, costate=old.costate[old.grid.first][grid.step_of]))

    def made_accurate(self, solution: SubproblemSolution) -> SubproblemSolution:
        """Refines the substeps and solves again until the integration error is small. Returns the last solution."""
        for _ in range(MAX_REFINEMENTS if solution.infeasibility < 1 else 0):
            before = solution.iterate.trajectory.grid
            P = solution.policy.filter.P if solution.policy.filter else None
            if (grid := accurate_grid(self.workspace(before), solution.law, P)) is before:
                break
            solution = self.solve(solution.subproblem, self.on_grid(solution.iterate, grid)) or solution
            if (grid.substeps <= 2 * before.substeps).all():  # step doubling has already checked so fine a grid
                break
        return solution
