"""Where a trajectory passes through an obstacle, at or between grid times."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.grid import Grid
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.plant import Plant


def has_obstacles(plant: Plant) -> bool:
    return any(row.intersample_steps and row.steps for row in plant.inequalities.each)


def with_intersample(plant: Plant) -> Plant:
    return replace(plant, inequalities=plant.inequalities.with_intersample())


class Obstacles:
    """Measures trajectories on one grid. An obstacle's number is its place among the passages."""

    def __init__(self, plant: Plant, grid: Grid) -> None:
        self.workspace = Workspace(with_intersample(plant), grid)
        rows, entries = self.workspace.plant.inequalities, plant.model.constraints.first
        self._columns = rows.of(Kind.INTERSAMPLE)
        self.labels = [rows.each[column].label for column in self._columns]
        self.states = [entries[entries[:, 0] == source, 1].tolist() for source in rows.intersample_sources]

    def inside(self, z: Array, shift: Array | float = 0.0, state: int = 0) -> NDArray[np.bool_]:
        """(N + 1, obstacles): whether each step enters each, with one state shifted by this at the grid times."""
        grid, moved = self.workspace.grid, self.workspace.rollouts.z[0]
        moved[:] = z
        moved[:, state] += np.interp(grid.time, grid.time[grid.first], np.broadcast_to(shift, grid.first.shape))
        return self.workspace.rollout(0).c[:, self._columns] > 0

    def crossed(self, z: Array, deviations: Array) -> NDArray[np.bool_]:
        """The same, leaving out a graze: a step that a shift of one state by its deviation (N + 1, n) would free."""
        deep = self.inside(z)
        for state in sorted({state for states in self.states for state in states}):
            for side in (1, -1) if deep.any() else ():
                deep &= self.inside(z, side * deviations[:, state], state)
        return deep
