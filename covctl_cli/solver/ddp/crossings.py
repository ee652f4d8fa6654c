"""Collision detection: where a trajectory passes through an obstacle, at or between grid times."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.grid import Grid
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.plant import Plant


def has_obstacles(plant: Plant) -> bool:
    """Whether the plant has an obstacle: a non-convex constraint on the states alone, which a step could cross."""
    return any(inequality.intersample_steps and inequality.steps for inequality in plant.inequalities.each)


def with_intersample(plant: Plant) -> Plant:
    """Returns the plant with its inter-sample constraints added."""
    return replace(plant, inequalities=plant.inequalities.with_intersample())


class Obstacles:
    """Checks trajectories on one grid. Obstacles are numbered in the order of the inter-sample constraints."""

    def __init__(self, plant: Plant, grid: Grid) -> None:
        self.workspace = Workspace(with_intersample(plant), grid)
        inequalities, entries = self.workspace.plant.inequalities, plant.model.constraints.first
        self._columns = inequalities.of(Kind.INTERSAMPLE)
        self.labels = [inequalities.each[column].label for column in self._columns]
        self.states = [entries[entries[:, 0] == source, 1].tolist() for source in inequalities.intersample_sources]

    def inside(self, z: Array, shift: Array | float = 0.0, state: int = 0) -> NDArray[np.bool_]:
        """Returns (N + 1, obstacles): whether each step of the trajectory z (J + 1, w) enters each obstacle.

        The state numbered `state` is first moved by `shift`, a number or one value for each grid time.
        """
        grid, moved = self.workspace.grid, self.workspace.rollouts.z[0]
        moved[:] = z
        moved[:, state] += np.interp(grid.time, grid.time[grid.first], np.broadcast_to(shift, grid.first.shape))
        return self.workspace.rollout(0).c[:, self._columns] > 0

    def crossed(self, z: Array, deviations: Array) -> NDArray[np.bool_]:
        """Like `inside`, but ignores a step that shifting one state by its `deviations` (N + 1, n) would clear."""
        deep = self.inside(z)
        for state in sorted({state for states in self.states for state in states}):
            for side in (1, -1) if deep.any() else ():
                deep &= self.inside(z, side * deviations[:, state], state)
        return deep
