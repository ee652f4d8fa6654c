"""The feedback law and its filter in compiled code, on a block of paths. Every simulation of the real plant uses it."""

import math
from dataclasses import dataclass

import numpy as np

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.grid import Grid, Lanes, advance, begin_substep, lanes_of
from covctl_cli.model.parts import SENSORS
from covctl_cli.native.algebra import copy_matrix, copy_vector
from covctl_cli.native.elementary import maximum, minimum
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import PACK, packed, splat, sqrt
from covctl_cli.problem.definition import Array
from covctl_cli.solver.estimation.steps import schedule_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Policy

BLOCK = 64  # paths side by side; more amortises a call of the model, until they leave the cache
PACKS = BLOCK // PACK


@dataclass(frozen=True, eq=False)
class Onboard:
    """The model that a filter assumes, which may differ from the real plant."""

    model: Model
    grid: Grid
    first_estimate: Array  # its mean


class Controller(Record):
    x_ref: Matrix
    u_ref: Matrix
    K: Stack
    lower: Vector
    upper: Vector
    norm_of: Indices  # (m,) the limit on a norm that each control is in, or -1
    max_norm: Vector
    L: Stack  # (N, n, sensors); no rows if the state is known
    read: Matrix  # (N + 1, sensors): 1 where the plant gives a reading
    model: Model  # the filter's
    grid: Grid


class ControllerState(Record):
    belief: Lanes  # the estimate, with the control
    noise: Matrix  # (sensors, BLOCK) standard normals, for the coming readings
    innovation: Matrix
    deviation: Matrix  # (n, BLOCK) of what the gains act on
    asked: Matrix  # (m, BLOCK) before any saturation
    norms: Matrix  # (limits on a norm, BLOCK) after clipping


def controller_of(plant: Plant, policy: Policy, onboard: Onboard) -> Controller:
    """The policy in the form that kernels take, with copies of its arrays."""
    norm_of = np.full(plant.model.m, -1)
    for number, limit in enumerate(policy.norm_limits):
        norm_of[list(limit.controls)] = number
    arrays = {name: getattr(policy, name) for name in ("x_ref", "u_ref", "K", "lower", "upper")}
    arrays["L"] = policy.filter.L if policy.filter else np.zeros((0, 0, 0))
    arrays["max_norm"] = [limit.most for limit in policy.norm_limits]
    return Controller(
        **{name: np.array(array, dtype=float, order="C") for name, array in arrays.items()},
        norm_of=norm_of,
        read=schedule_of(plant.problem),
        model=onboard.model,
        grid=onboard.grid,
    )


def allocate_state(controller: Controller) -> ControllerState:
    model, readings = controller.model, blank(controller.L.shape[2], BLOCK)
    return ControllerState(
        belief=lanes_of(model, BLOCK if len(controller.L) else 0),
        noise=readings,
        innovation=readings,
        deviation=blank(model.n, BLOCK),
        asked=blank(model.m, BLOCK),
        norms=blank(len(controller.max_norm), BLOCK),
    )


def fill(row: Vector, value: float) -> None:
    for q in range(PACKS):
        packed(row)[q] = splat(value)


def add_to_half(row: Vector, weights: Vector, rows: Matrix, first: int) -> None:
    """Adds Σ weights[i] rows[i] to the eight packs from `first` on, which stay in registers meanwhile."""
    out = packed(row)[first:]
    a, b, c, d, e, f, g, h = out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7]
    for i in range(len(weights)):
        weight, term = weights[i], packed(rows)[i, first:]
        if weight:
            a, b, c, d = a + weight * term[0], b + weight * term[1], c + weight * term[2], d + weight * term[3]
            e, f, g, h = e + weight * term[4], f + weight * term[5], g + weight * term[6], h + weight * term[7]
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = a, b, c, d, e, f, g, h


def add_combination(row: Vector, weights: Vector, rows: Matrix) -> None:
    for first in range(0, PACKS, PACKS // 2):
        add_to_half(row, weights, rows, first)


def deviate(controller: Controller, x: Matrix, deviation: Matrix, k: int) -> None:
    for a in range(len(deviation)):
        for q in range(PACKS):
            packed(deviation)[a, q] = packed(x)[a, q] - controller.x_ref[k, a]


def _update_estimate(plant: Model, controller: Controller, state: ControllerState, lanes: Lanes, k: int) -> None:
    sensors, belief = len(state.noise), state.belief
    begin_substep(controller.model, controller.grid, belief, controller.grid.first[k])
    evaluate(plant, SENSORS, lanes.z, lanes.out, PACKS)
    evaluate(controller.model, SENSORS, belief.z, belief.out, PACKS)
    real, expected = packed(lanes.out), packed(belief.out)
    for s in range(sensors):
        for q in range(PACKS):
            residual = real[s, q] + real[sensors + s, q] * packed(state.noise)[s, q] - expected[s, q]
            packed(state.innovation)[s, q] = residual if controller.read[k, s] else splat(0.0)
    for a in range(plant.n):
        add_combination(belief.z[a], controller.L[k, a], state.innovation)


def _saturate(controller: Controller, state: ControllerState, u: Matrix) -> None:
    for i in range(len(state.asked)):
        copy_vector(u[i], state.asked[i])
        for q in range(PACKS if controller.lower[i] > -math.inf or controller.upper[i] < math.inf else 0):
            packed(u)[i, q] = minimum(maximum(packed(u)[i, q], splat(controller.lower[i])), splat(controller.upper[i]))
    for limit in range(len(state.norms)):
        for q in range(PACKS):
            squares = splat(0.0)
            for i in range(len(state.asked)):
                if controller.norm_of[i] == limit:
                    squares += packed(u)[i, q] * packed(u)[i, q]
            norm = packed(state.norms)[limit, q] = sqrt(squares)
            for i in range(len(state.asked)):
                if controller.norm_of[i] == limit:
                    packed(u)[i, q] *= controller.max_norm[limit] / maximum(norm, splat(controller.max_norm[limit]))


@kernel
def advance_block(model: Model, grid: Grid, lanes: Lanes, noisy: int) -> None:
    """One substep. It is a kernel so that it is compiled once for all those that simulate a block."""
    advance(model, grid, lanes, PACKS, noisy != 0)


@kernel
def choose_control(plant: Model, controller: Controller, state: ControllerState, lanes: Lanes, k: int) -> None:
    """Reads the sensors on the paths in `lanes`, updates the estimate, and gives both the control of step k."""
    n, filtered = plant.n, len(controller.L) > 0
    if filtered:
        _update_estimate(plant, controller, state, lanes, k)
    deviate(controller, state.belief.z if filtered else lanes.z, state.deviation, k)
    for i in range(plant.m):
        fill(state.asked[i], controller.u_ref[k, i])
        add_combination(state.asked[i], controller.K[k, i], state.deviation)
    _saturate(controller, state, lanes.z[n:])
    if filtered:
        copy_matrix(state.belief.z[n:], lanes.z[n:], plant.m)


@kernel
def predict(controller: Controller, state: ControllerState, k: int) -> None:
    """Moves the estimate over step k."""
    for j in range(controller.grid.first[k], controller.grid.first[k + 1]):
        begin_substep(controller.model, controller.grid, state.belief, j)
        advance_block(controller.model, controller.grid, state.belief, 0)
