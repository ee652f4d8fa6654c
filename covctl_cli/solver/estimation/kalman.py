"""The Kalman gains along a trajectory, with an allowance for how far real paths stray from it.

The gains are scheduled, so a path that is off the trajectory meets other slopes than they were made for. To second
order that is one more noise, in the plant and in the readings, as large as the error times the spread.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.estimation.steps import Steps, sensors_at
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.plant import Plant

# Of a state's scale: a noise that each step is taken to have, for the error of the model's own integration. It makes
# the filter follow an exact sensor even where it could predict the reading.
MODEL_ERROR = 1e-4
# Of the parameters' first variance, which that noise is always taken to stem from. It is not white, as the filter takes
# it to be; with less, sharp sensors on a quiet plant make the filter sure of wrong values, and it stops learning.
LASTING_DOUBT = 0.25
RIDGE = 1e-12  # on the innovations' variances, for exact sensors that repeat each other
NODE = 3**0.5  # deviations: the Gauss–Hermite rule of three points


@dataclass(frozen=True, eq=False)
class Kalman:
    L: Array  # (N + 1, n, sensors); the last is zero
    prior: Array  # (N + 1, n, n)
    P: Array  # (N + 1, n, n) after each update


def _over_the_spread(plant: Plant, x: Array, Sigma: Array) -> tuple[Array, Array, Array]:
    """Each step's slopes C, the mean of its variances, and what one deviation along each axis does to C."""
    steps, offsets = np.arange(len(x))[:, None], NODE * square_root(Sigma).mT
    C, std = sensors_at(plant, x[:, None], steps)
    (C_up, std_up), (C_down, std_down) = (sensors_at(plant, x[:, None] + side * offsets, steps) for side in (1, -1))
    rise = np.nan_to_num(std_up**2 + std_down**2 - 2 * std**2, posinf=0.0).sum(axis=1) / 6
    least = np.fmin.reduce(np.hstack((std, std_up, std_down)) ** 2, axis=1)
    return C[:, 0], np.maximum(std[:, 0] ** 2 + rise, least), (C_up - C_down) / (2 * NODE)


def design(plant: Plant, x: Array, steps: Steps, A_z: Array, lumped_z: Array, Sigma: Array, scale: Array) -> Kalman:
    """A_z and lumped_z are the derivatives in each z of those of `steps`, and Sigma (N + 1, z, z) is the spread."""
    problem, n, sensors = plant.problem, plant.model.n, len(plant.problem.sensors)
    C, R, C_spread = _over_the_spread(plant, x, Sigma[:, :n, :n])
    axes = square_root(Sigma[:-1])[:, : A_z.shape[1]]
    A_spread, noises = (np.einsum("kab,kaij->kbij", axes, each) for each in (A_z, lumped_z))
    moving = np.arange(n) < n - len(problem.uncertain)
    floor = np.diag((moving * MODEL_ERROR * scale[:n]) ** 2)
    lasting = LASTING_DOUBT * np.diag(~moving * problem.initial_covariance.diagonal())
    W = steps.W + (noises.mT @ noises).sum(axis=1) + floor
    L, priors, P = np.zeros((len(x), n, sensors)), np.empty((len(x), n, n)), np.empty((len(x), n, n))
    prior, identity = floor + first_error(plant), np.eye(n)
    for k in range(len(x)):
        variances = R[k] + ((C_spread[k] @ prior) * C_spread[k]).sum(axis=(0, 2))
        crossed = C[k] @ prior
        innovation = crossed @ C[k].T + np.diag(variances)
        size = np.sqrt(innovation.diagonal())[:, None]
        if not np.isfinite(innovation).all():
            priors[k:] = P[k:] = np.nan
            break
        size = np.where(size > 0, size, 1.0)
        L[k] = gain = (np.linalg.solve(innovation / size / size.T + RIDGE * np.eye(sensors), crossed / size) / size).T
        kept = identity - gain @ C[k]
        priors[k], P[k] = prior, kept @ prior @ kept.T + (gain * variances) @ gain.T  # Joseph's form
        if k < len(W):
            strayed = (A_spread[k] @ (P[k] + lasting) @ A_spread[k].mT).sum(axis=0)
            prior = steps.A[k] @ P[k] @ steps.A[k].T + strayed + W[k]
    return Kalman(L=L, prior=priors, P=P)


def first_error(plant: Plant) -> Array:
    problem = plant.problem
    return problem.initial_covariance if problem.error_covariance is None else problem.error_covariance
