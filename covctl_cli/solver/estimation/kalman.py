"""The gains of a linearised Kalman filter along a trajectory, with second-order terms for paths that leave it.

The gains are scheduled, so a path off the trajectory meets other Jacobians than they were designed for. To second order
that is one more noise, in the plant and in the measurements, as large as the estimation error times the state's
deviation from the trajectory.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.estimation.steps import Steps, sensors_at
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.plant import Plant

# Of a state's scale: artificial process noise at each step, for the model's own integration error. It makes the filter
# follow an exact sensor even where it could predict the measurement.
MODEL_ERROR = 1e-4
# Of the parameters' initial variance: always added to their error in the second-order noise. That noise is not white,
# as the filter assumes. With less, precise sensors on a low-noise plant make the filter overconfident in wrong values,
# and it stops learning.
PARAMETER_VARIANCE_FLOOR = 0.25
RIDGE = 1e-12  # on the innovations' variances, for redundant exact sensors
QUADRATURE_NODE = 3**0.5  # in standard deviations: the three-point Gauss–Hermite rule


@dataclass(frozen=True, eq=False)
class Kalman:
    L: Array  # (N + 1, n, sensors); the last is zero
    prior: Array  # (N + 1, n, n)
    P: Array  # (N + 1, n, n) after each update


def _sensor_quadrature(plant: Plant, x: Array, Sigma: Array) -> tuple[Array, Array, Array]:
    """Returns each step's Jacobian C, the sensors' variances averaged over Sigma, and the changes of C.

    The changes are for one standard deviation along each column of the square root of Sigma.
    """
    steps, offsets = np.arange(len(x))[:, None], QUADRATURE_NODE * square_root(Sigma).mT
    C, std = sensors_at(plant, x[:, None], steps)
    (C_up, std_up), (C_down, std_down) = (sensors_at(plant, x[:, None] + side * offsets, steps) for side in (1, -1))
    rise = np.nan_to_num(std_up**2 + std_down**2 - 2 * std**2, posinf=0.0).sum(axis=1) / 6
    min_variance = np.fmin.reduce(np.hstack((std, std_up, std_down)) ** 2, axis=1)
    return C[:, 0], np.maximum(std[:, 0] ** 2 + rise, min_variance), (C_up - C_down) / (2 * QUADRATURE_NODE)


def design(plant: Plant, x: Array, steps: Steps, A_z: Array, lumped_z: Array, Sigma: Array, scale: Array) -> Kalman:
    """Returns the gains and error covariances along the states x (N + 1, n).

    `A_z` and `lumped_z` are the derivatives in z of `steps.A` and `steps.lumped`. `Sigma` (N + 1, n + m, n + m) is the
    covariance of z, and `scale` the typical size of each variable.
    """
    problem, n, sensors = plant.problem, plant.model.n, len(plant.problem.sensors)
    C, R, C_changes = _sensor_quadrature(plant, x, Sigma[:, :n, :n])
    root = square_root(Sigma[:-1])[:, : A_z.shape[1]]
    A_changes, noises = (np.einsum("kab,kaij->kbij", root, each) for each in (A_z, lumped_z))
    moving = np.arange(n) < n - len(problem.uncertain)
    floor = np.diag((moving * MODEL_ERROR * scale[:n]) ** 2)
    parameter_floor = PARAMETER_VARIANCE_FLOOR * np.diag(~moving * problem.initial_covariance.diagonal())
    W = steps.W + (noises.mT @ noises).sum(axis=1) + floor
    L, priors, P = np.zeros((len(x), n, sensors)), np.empty((len(x), n, n)), np.empty((len(x), n, n))
    prior, identity = floor + initial_error_covariance(plant), np.eye(n)
    for k in range(len(x)):
        variances = R[k] + ((C_changes[k] @ prior) * C_changes[k]).sum(axis=(0, 2))
        cross_covariance = C[k] @ prior
        innovation = cross_covariance @ C[k].T + np.diag(variances)
        size = np.sqrt(innovation.diagonal())[:, None]
        if not np.isfinite(innovation).all():
            priors[k:] = P[k:] = np.nan
            break
        size = np.where(size > 0, size, 1.0)
        L[k] = gain = (
            np.linalg.solve(innovation / size / size.T + RIDGE * np.eye(sensors), cross_covariance / size) / size
        ).T
        I_minus_LC = identity - gain @ C[k]
        priors[k], P[k] = prior, I_minus_LC @ prior @ I_minus_LC.T + (gain * variances) @ gain.T  # Joseph's form
        if k < len(W):
            second_order = (A_changes[k] @ (P[k] + parameter_floor) @ A_changes[k].mT).sum(axis=0)
            prior = steps.A[k] @ P[k] @ steps.A[k].T + second_order + W[k]
    return Kalman(L=L, prior=priors, P=P)


def initial_error_covariance(plant: Plant) -> Array:
    problem = plant.problem
    return problem.initial_covariance if problem.error_covariance is None else problem.error_covariance
