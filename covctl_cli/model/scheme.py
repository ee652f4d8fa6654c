"""The step of each scheme, for many paths at once.

A control step is cut into substeps. Over one, the noise acts as a constant forcing w = F ΔW / h, and x' = f + w is
integrated by an explicit Runge–Kutta rule, with the running cost as one more state:

    sde       the classical four stages; F is taken at the noiseless midpoint, which keeps the integral Itô's
    euler     one stage, so x⁺ = x + f h + F ΔW
    discrete  one stage with h = 1, and x itself left out of the sum, so x⁺ = f + F ΔW
"""

import numpy as np

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.parts import DIFFUSION, DYNAMICS
from covctl_cli.native.record import Matrix, Record, Vector, blank
from covctl_cli.native.simd import packed, splat
from covctl_cli.problem.definition import Problem


class Scheme(Record):
    steps: int
    substeps: int  # in each control step
    h: float  # what a substep multiplies f by
    tick: float  # what it adds to t
    carry: float  # what it multiplies x by
    nodes: Vector  # stage s is taken at x + nodes[s] h k[s - 1]
    weights: Vector


def scheme_of(problem: Problem, substeps: int = 1) -> Scheme:
    tick = problem.dt / substeps
    if problem.scheme == "sde":
        nodes, weights = np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6
        return Scheme(problem.steps, substeps, tick, tick, 1.0, nodes, weights)
    h, carry = (tick, 1.0) if problem.scheme == "euler" else (1.0, 0.0)
    return Scheme(problem.steps, substeps, h, tick, carry, np.zeros(1), np.ones(1))


class Lanes(Record):
    """Paths side by side, one in each column."""

    z: Matrix  # rows x, u, t
    cost: Vector
    h: Vector  # each path's step
    increment: Matrix  # ΔW / h
    forcing: Matrix  # w
    point: Matrix
    slope: Matrix
    weighted: Matrix  # the weighted sum of the slopes
    out: Matrix


def lanes_of(model: Model, count: int) -> Lanes:
    n, rows = model.n, model.n + model.m + 1
    heights = model.p, n + 1, rows, n + 1, n + 1, model.most_outputs
    return Lanes(blank(rows, count), blank(count), blank(count), *(blank(height, count) for height in heights))


def _move_to_stage(model: Model, lanes: Lanes, node: float, packs: int) -> None:
    z, point, slope, w, h = (
        packed(lanes.z),
        packed(lanes.point),
        packed(lanes.slope),
        packed(lanes.forcing),
        packed(lanes.h),
    )
    for i in range(model.n):
        for q in range(packs):
            point[i, q] = z[i, q] + node * h[q] * (slope[i, q] + w[i, q])
    time = model.n + model.m
    for q in range(packs):
        point[time, q] = z[time, q] + node * h[q]


def _draw_forcing(model: Model, lanes: Lanes, at: Matrix, packs: int) -> None:
    evaluate(model, DIFFUSION, at, lanes.out, packs)
    F, increment, w = packed(lanes.out), packed(lanes.increment), packed(lanes.forcing)
    for entry in range(len(model.noise)):
        state, motion = model.noise[entry, 0], model.noise[entry, 1]
        for q in range(packs):
            w[state, q] += F[entry, q] * increment[motion, q]


def advance(model: Model, scheme: Scheme, lanes: Lanes, packs: int, noisy: bool) -> None:
    """One substep of x, t and the cost. `forcing` is zero before and after."""
    n, time = model.n, model.n + model.m
    z, point, h, w = packed(lanes.z), packed(lanes.point), packed(lanes.h), packed(lanes.forcing)
    slope, weighted, cost = packed(lanes.slope), packed(lanes.weighted), packed(lanes.cost)
    evaluate(model, DYNAMICS, lanes.z, lanes.slope, packs)
    for i in range(n + 1):
        for q in range(packs):
            weighted[i, q] = scheme.weights[0] * slope[i, q]
    for i in range(n, time):
        for q in range(packs):
            point[i, q] = z[i, q]

    stages = len(scheme.nodes)
    if noisy:
        if stages > 1:
            _move_to_stage(model, lanes, 0.5, packs)
            _draw_forcing(model, lanes, lanes.point, packs)
        else:
            _draw_forcing(model, lanes, lanes.z, packs)
    for stage in range(1, stages):
        _move_to_stage(model, lanes, scheme.nodes[stage], packs)
        evaluate(model, DYNAMICS, lanes.point, lanes.slope, packs)
        weight = scheme.weights[stage]
        for i in range(n + 1):
            for q in range(packs):
                weighted[i, q] += weight * slope[i, q]

    for i in range(n):
        for q in range(packs):
            z[i, q] = scheme.carry * z[i, q] + h[q] * (weighted[i, q] + w[i, q])
            w[i, q] = splat(0.0)
    clock = scheme.tick / scheme.h
    for q in range(packs):
        cost[q] += h[q] * weighted[n, q]
        z[time, q] += clock * h[q]
