"""The feedback law as compiled code flies it, on a block of paths. Every simulation of the real plant calls this."""

import math

import numpy as np

from covctl_cli.native.elementary import maximum, minimum
from covctl_cli.native.record import Matrix, Record, Stack, Vector
from covctl_cli.native.simd import PACK, absolute, packed, select, splat, total
from covctl_cli.solver.solution import Policy

BLOCK = 64  # paths side by side; more amortises a call of the model, until they leave the cache
PACKS = BLOCK // PACK


class Controller(Record):
    x_ref: Matrix
    u_ref: Matrix
    K: Stack
    lower: Vector
    upper: Vector


def controller_of(policy: Policy) -> Controller:
    """With arrays of its own."""
    return Controller(**{name: np.array(getattr(policy, name), dtype=float, order="C") for name in Controller.layout})


def fill(row: Vector, value: float) -> None:
    for q in range(PACKS):
        packed(row)[q] = splat(value)


def add_combination(row: Vector, weights: Vector, rows: Matrix) -> None:
    out, source = packed(row), packed(rows)
    for i in range(len(weights)):
        weight = weights[i]
        if weight:
            for q in range(PACKS):
                out[q] += weight * source[i, q]


def deviate(controller: Controller, x: Matrix, deviation: Matrix, k: int) -> None:
    for a in range(len(deviation)):
        for q in range(PACKS):
            packed(deviation)[a, q] = packed(x)[a, q] - controller.x_ref[k, a]


def command(controller: Controller, u: Vector, deviation: Matrix, k: int, i: int) -> None:
    """Control i, before it saturates."""
    fill(u, controller.u_ref[k, i])
    add_combination(u, controller.K[k, i], deviation)


def saturate(controller: Controller, u: Vector, i: int) -> float:
    """Returns on how many paths control i was clipped."""
    clipped = splat(0.0)
    for q in range(PACKS if controller.lower[i] > -math.inf or controller.upper[i] < math.inf else 0):
        held = minimum(maximum(packed(u)[q], splat(controller.lower[i])), splat(controller.upper[i]))
        clipped += select(absolute(held - packed(u)[q]) > 0.0, splat(1.0), splat(0.0))
        packed(u)[q] = held
    return total(clipped)
