"""The problem about one iterate, with the Kalman filter along it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks.peers.sequential.model import Model, curvatures, slopes
from covctl_cli.problem.definition import Array

_FLAT = 1e-7  # of the cost's unit: a curvature below this is the rounding of its differences


@dataclass(frozen=True, eq=False)
class Units:
    """Typical sizes, in multiples of which Clarabel sees everything."""

    mean: Array  # (n + m + 1,)
    spread: Array  # (n + m,)
    cost: float


@dataclass(frozen=True, eq=False)
class Iterate:
    z: Array  # (N + 1, n + m + 1) the means; the last row has no control
    spread: Array | None = None  # (N + 1, n + m, n + m) the covariance of the estimate and the control


@dataclass(frozen=True, eq=False)
class MeanModel:
    ends: Array  # (N, n) of each step from its own node
    step: Array  # (N, n, z)
    cost: float
    gradient: Array  # (N + 1, z)
    root: Array  # (N + 1, z, z) whose square rootᵀ root is the convex part of the cost's curvature
    excess: Array  # (N + 1, chances)
    normals: Array  # (N + 1, chances, z)


@dataclass(frozen=True, eq=False)
class SpreadModel:
    lift: Array  # (N + 1, z, n + m) from a deviation of (x, u) to that of z
    news: Array  # (N + 1, n, n) what the estimate's covariance gains at each time, which at first is all of it
    L: Array  # (N + 1, n, sensors)
    P: Array  # (N + 1, n, n) of the error, after each update


def mean_model(model: Model, z: Array, units: Units) -> MeanModel:
    scale = np.outer(units.mean, units.mean)
    values, vectors = np.linalg.eigh(curvatures(model.costs, z, units.mean) * scale)
    root = np.sqrt(np.where(values > _FLAT * units.cost, values, 0.0))[..., None] * vectors.mT / units.mean
    return MeanModel(
        ends=model.step(z[:-1])[:, :-1],
        step=slopes(model.step, z[:-1], units.mean)[:, :-1],
        cost=float(model.costs(z).sum()),
        gradient=slopes(model.costs, z, units.mean)[:, 0],
        root=root,
        excess=model.excesses(z),
        normals=slopes(model.excesses, z, units.mean),
    )


def spread_model(model: Model, iterate: Iterate, mean: MeanModel, units: Units) -> SpreadModel:
    problem, n, m, z = model.problem, model.n, model.m, iterate.z
    lift = np.tile(np.eye(n + m + 1, n + m), (len(z), 1, 1))
    if model.has_slack:  # it moves with the part of the feedback that lies along the mean control
        lift[:-1, -1, n:] = z[:-1, n:-1] / np.maximum(z[:-1, -1:], units.spread[n:].min() / 100)
    W = _process_noise(model, iterate, lift)
    if not problem.sensors:
        news = np.concatenate([problem.initial_covariance[None], W])
        return SpreadModel(lift, news, np.zeros((len(z), n, 0)), np.zeros_like(news))

    C = slopes(model.readings, z, units.mean)[..., :n]
    std = model.values([sensor.std for sensor in problem.sensors], z, problem.times)
    L, P, news = np.zeros(C.mT.shape), np.zeros((len(z), n, n)), np.zeros((len(z), n, n))
    prior = problem.initial_covariance if problem.error_covariance is None else problem.error_covariance
    for k in range(len(z)):
        read = [i for i, sensor in enumerate(problem.sensors) if k in sensor.steps]
        innovation = C[k, read] @ prior @ C[k, read].T + np.diag(std[k, read] ** 2)
        L[k][:, read] = gain = prior @ C[k, read].T @ np.linalg.pinv(innovation, hermitian=True)
        news[k] = gain @ innovation @ gain.T
        P[k] = prior - news[k]
        if k < problem.steps:
            prior = mean.step[k, :, :n] @ P[k] @ mean.step[k, :, :n].T + W[k]
    news[0] = problem.initial_covariance - P[0]
    return SpreadModel(lift, news, L, P)


def _process_noise(model: Model, iterate: Iterate, lift: Array) -> Array:
    """(N, n, n), with what the last iterate's spread adds to a noise that grows with the state or the control."""
    G = model.noise(iterate.z[:-1])
    if iterate.spread is None:
        return G @ G.mT
    values, vectors = np.linalg.eigh(iterate.spread)
    axes = lift @ (vectors * np.sqrt(np.maximum(values, 0.0))[:, None])
    changes = model.noise((iterate.z + np.moveaxis(axes, -1, 0))[:, :-1]) - G
    return G @ G.mT + (changes @ changes.mT).sum(axis=0)
