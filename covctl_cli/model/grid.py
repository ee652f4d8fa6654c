"""The time grid, and the step of each scheme on it for many paths at once.

A control step is cut into substeps. Over one, the noise acts as a constant forcing w = F ΔW / h, and x' = f + w is
integrated by an explicit Runge–Kutta rule, with the running cost as one more state:

    sde       the classical four stages; F is taken at the noiseless midpoint, which keeps the integral Itô's
    euler     one stage, so x⁺ = x + f h + F ΔW
    discrete  one stage with h = 1, and x itself left out of the sum, so x⁺ = f + F ΔW

An impulse is one more substep, the first of its step, with h = 1 and every stage at its start.
"""

import numpy as np

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.parts import DIFFUSION, DYNAMICS, TERMINAL
from covctl_cli.native.record import Indices, Matrix, Record, Vector, blank
from covctl_cli.native.simd import PACK, packed, splat
from covctl_cli.problem.definition import INSIDE, Problem


class Grid(Record):
    """The N control steps, each cut into its own number of substeps (J in all), and the rule that takes a substep."""

    steps: int
    substeps: Indices  # (N,) leaving out an impulse
    first: Indices  # (N + 1,) each step's first substep, and then J
    step_of: Indices  # (J + 1,) each substep's control step
    time: Vector  # (J + 1,) at each substep's start
    h: Vector  # (J + 1,) what a substep multiplies f by
    jumping: Vector  # (J + 1,) 1 for an impulse
    carry: float  # what it multiplies x by
    nodes: Vector  # stage s is taken at x + nodes[s] h k[s - 1]
    weights: Vector
    clock: Vector  # and at the time t + clock[s] h


_RUNGE_KUTTA = {
    "nodes": np.array([0, 0.5, 0.5, 1]),
    "weights": np.array([1, 2, 2, 1]) / 6,
    "clock": np.array([INSIDE, 0.5, 0.5, 1 - INSIDE]),
}
_ONE_STAGE = {"nodes": np.zeros(1), "weights": np.ones(1), "clock": np.zeros(1)}


def grid_of(problem: Problem, substeps: int | Indices = 1) -> Grid:
    times, counts = problem.times, np.full(problem.steps + 1, 1)
    counts[:-1] = substeps
    jumps = np.zeros(problem.steps + 1, dtype=np.int64)
    if problem.impulses:
        jumps[list(problem.impulses.steps)] = 1
    first, step_of = (counts + jumps).cumsum() - counts - jumps, np.arange(problem.steps + 1).repeat(counts + jumps)
    place = np.arange(len(step_of)) - (first + jumps)[step_of]
    length = np.ones(problem.steps + 1)
    length[:-1] = (times[1:] - times[:-1]) / counts[:-1]
    length = length[step_of]
    return Grid(
        steps=problem.steps,
        substeps=counts[:-1],
        first=first,
        step_of=step_of,
        time=times[step_of] + np.maximum(place, 0) * length,
        h=np.where((place < 0) | (problem.scheme == "discrete"), 1.0, length),
        jumping=1.0 * (place < 0),
        carry=float(problem.scheme != "discrete"),
        **(_RUNGE_KUTTA if problem.scheme == "sde" else _ONE_STAGE),
    )


class Lanes(Record):
    """Paths side by side, one in each column."""

    z: Matrix  # the model's inputs
    cost: Vector
    h: Vector  # each path's step
    reach: Vector  # how far into it a stage lies
    increment: Matrix  # ΔW / h
    forcing: Matrix  # w
    point: Matrix
    slope: Matrix
    weighted: Matrix  # the weighted sum of the slopes
    out: Matrix


def lanes_of(model: Model, count: int) -> Lanes:
    rates = blank(model.n + 1, count)
    return Lanes(
        z=blank(model.inputs, count),
        cost=blank(count),
        h=blank(count),
        reach=blank(count),
        increment=blank(model.p, count),
        forcing=rates,
        point=blank(model.inputs, count),
        slope=rates,
        weighted=rates,
        out=blank(model.most_outputs, count),
    )


def begin_substep(model: Model, grid: Grid, lanes: Lanes, j: int) -> None:
    """Sets the clock afresh, so that rounding does not build up in it."""
    for q in range(len(lanes.h) // PACK):
        packed(lanes.z)[model.n + model.m, q] = splat(grid.time[j])
        packed(lanes.z)[model.inputs - 1, q] = splat(grid.jumping[j])
        packed(lanes.h)[q] = splat(grid.h[j])


def smooth_kinks(model: Model, lanes: Lanes, smoothing: Vector) -> None:
    """Gives every path these widths and drops. Left alone they are zero, and the model is exact."""
    for i in range(len(smoothing)):
        for q in range(len(lanes.h) // PACK):
            row = model.n + model.m + 1 + i
            packed(lanes.z)[row, q] = packed(lanes.point)[row, q] = splat(smoothing[i])


def add_terminal_cost(model: Model, lanes: Lanes, packs: int) -> None:
    evaluate(model, TERMINAL, lanes.z, lanes.out, packs)
    for q in range(packs):
        packed(lanes.cost)[q] += packed(lanes.out)[0, q]


def move_to_stage(model: Model, grid: Grid, lanes: Lanes, stage: int, packs: int) -> None:
    """Fills the states and the time of `point`. After the first stage it follows `slope`, the stage before's."""
    z, point, slope, w = packed(lanes.z), packed(lanes.point), packed(lanes.slope), packed(lanes.forcing)
    reach, time, jumping = packed(lanes.reach), model.n + model.m, model.inputs - 1
    for q in range(packs):
        lapse = packed(lanes.h)[q] * (1.0 - z[jumping, q])
        reach[q] = grid.nodes[stage] * lapse
        point[time, q], point[jumping, q] = z[time, q] + grid.clock[stage] * lapse, z[jumping, q]
    for i in range(model.n):
        for q in range(packs):
            point[i, q] = z[i, q] + reach[q] * (slope[i, q] + w[i, q]) if stage else z[i, q]


def _draw_forcing(model: Model, lanes: Lanes, packs: int) -> None:
    evaluate(model, DIFFUSION, lanes.point, lanes.out, packs)
    F, increment, w = packed(lanes.out), packed(lanes.increment), packed(lanes.forcing)
    for entry in range(len(model.noise)):
        state, motion = model.noise[entry, 0], model.noise[entry, 1]
        for q in range(packs):
            w[state, q] += F[entry, q] * increment[motion, q]


def advance(model: Model, grid: Grid, lanes: Lanes, packs: int, noisy: bool) -> None:
    """One substep of x, t and the cost. `forcing` is zero before and after."""
    n, time = model.n, model.n + model.m
    z, point, h, w = packed(lanes.z), packed(lanes.point), packed(lanes.h), packed(lanes.forcing)
    slope, weighted, cost = packed(lanes.slope), packed(lanes.weighted), packed(lanes.cost)
    for i in range(n, time):
        for q in range(packs):
            point[i, q] = z[i, q]
    move_to_stage(model, grid, lanes, 0, packs)
    evaluate(model, DYNAMICS, lanes.point, lanes.slope, packs)
    for i in range(n + 1):
        for q in range(packs):
            weighted[i, q] = grid.weights[0] * slope[i, q]
    stages = len(grid.nodes)
    if noisy:
        if stages > 1:
            move_to_stage(model, grid, lanes, 1, packs)
        _draw_forcing(model, lanes, packs)
    for stage in range(1, stages):
        move_to_stage(model, grid, lanes, stage, packs)
        evaluate(model, DYNAMICS, lanes.point, lanes.slope, packs)
        weight = grid.weights[stage]
        for i in range(n + 1):
            for q in range(packs):
                weighted[i, q] += weight * slope[i, q]

    for i in range(n):
        for q in range(packs):
            z[i, q] = grid.carry * z[i, q] + h[q] * (weighted[i, q] + w[i, q])
            w[i, q] = splat(0.0)
    for q in range(packs):
        cost[q] += h[q] * weighted[n, q]
        z[time, q] += h[q] * (1.0 - z[model.inputs - 1, q])
