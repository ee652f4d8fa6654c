"""The discrete-time linear model that a Kalman filter needs: dynamics over whole control steps, and sensors."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.compiled import linearised_at
from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.ddp.expansion import Expansion
from covctl_cli.solver.plant import Plant


@dataclass(frozen=True, eq=False)
class Steps:
    """Under multiple shooting, all that belongs to step k depends on z[k] alone."""

    A: Array  # (N, n, n)
    G: Array  # (J, p, n) each substep's noises, propagated to the end of its step
    W: Array  # (N, n, n) their covariance
    lumped: Array  # (N, noises, n) those that depend on z, each merged into one for the flow and one for an impulse
    C: Array  # (N, sensors, n) at the end of the step; zero for a sensor that is not read there
    std: Array  # (N, sensors)


def schedule_of(problem: Problem) -> Array:
    """(N + 1, sensors): 1 where a sensor is read."""
    read = np.zeros((problem.steps + 1, len(problem.sensors)))
    for column, sensor in zip(read.T, problem.sensors, strict=True):
        column[list(sensor.steps)] = 1.0
    return read


def sensors_at(plant: Plant, x: Array, steps: Indices) -> tuple[Array, Array]:
    """Returns the sensors' Jacobians (..., sensors, n) and noise deviations (..., sensors) at the states x (..., n).

    `steps` gives each state's grid time. Both results are zero where a sensor is not read.
    """
    model, problem, shape, count = plant.model, plant.problem, x.shape[:-1], len(plant.problem.sensors)
    steps = np.broadcast_to(steps, shape).ravel()
    z = np.hstack((x.reshape(-1, model.n), np.zeros((len(steps), model.m))))
    values, jacobians = linearised_at(model, model.sensors, z, problem.times[steps])
    read = schedule_of(problem)[steps]
    C, std = jacobians[:, :count, : model.n] * read[:, :, None], np.where(read, values[:, count:], 0.0)
    return C.reshape(*shape, count, model.n), std.reshape(*shape, count)


def lumped_noises(plant: Plant) -> int:
    return plant.model.multiplicative * (2 if plant.problem.impulses else 1)


def steps_of(plant: Plant, E: Expansion) -> Steps:
    """Returns the linear model along the trajectory last expanded."""
    n, grid = plant.model.n, E.grid
    starts, counts, T = grid.first[:-1], np.diff(grid.first), E.T[:, :n, :n]
    A = np.tile(np.eye(n), (grid.steps, 1, 1))
    transition = np.empty(T.shape)  # from the end of each substep to the end of its step
    for back in range(1, counts.max() + 1):
        (steps,) = (counts >= back).nonzero()
        substeps = grid.first[steps + 1] - back
        transition[substeps] = A[steps]
        A[steps] = A[steps] @ T[substeps]
    G, flowing = E.G[:, :, :n] @ transition.mT, 1 - grid.jumping[:-1, None, None]
    W = G.mT @ G
    if plant.problem.scheme == "sde":
        # A constant forcing omits the noise's linear trend within the substep. A precise sensor would exploit that.
        first_moment = flowing * E.G[:, :, :n] @ (T - np.eye(n)).mT @ transition.mT
        W += first_moment.mT @ first_moment / 12
    varying = G[:, : plant.model.multiplicative]
    lumped = [np.add.reduceat(flowing * varying, starts) / np.sqrt(grid.substeps)[:, None, None]]
    lumped += [((1 - flowing) * varying)[starts]] if plant.problem.impulses else []
    C, std = sensors_at(plant, (E.z[grid.first[1:]] - E.gap)[:, :n], np.arange(1, grid.steps + 1))
    return Steps(A=A, G=G, W=np.add.reduceat(W, starts), lumped=np.hstack(lumped), C=C, std=std)
