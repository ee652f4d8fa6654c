"""Adaptive substeps for paths with strong multiplicative noise, as dx = x² dW has far from the origin.

A path's Brownian increment over the substep is already drawn. A Brownian bridge cuts it into pieces, each short enough
that h Σ (∂F_ij/∂x_i)² stays small, so subdividing one path changes no other's random numbers.
"""

import math

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.grid import Grid, Lanes, advance, lanes_of
from covctl_cli.model.parts import NOISE_RATE
from covctl_cli.native.record import Figures, Indices, Matrix, Record, Vector, blank
from covctl_cli.native.simd import PACK, as_bits, packed, padded, sqrt
from covctl_cli.solver.montecarlo.normals import mix, mixed_word, normal_pair

MAX_GROWTH = 0.02  # in a path's relative variance, in one step. Less is more accurate, and takes more pieces.
MAX_PIECES = 51_000  # of one substep. More recovers paths from farther out, and spends longer on diverged ones.
LAST_PIECES = 1000  # over which the rest of a substep is spread, once the pieces are running out


class Halt(Figures):
    """Another thread sets this to make a kernel return at once. Its results are then worthless."""

    requested: float = 0.0


class Bridges(Record):
    """The paths being subdivided, gathered at the front."""

    lanes: Lanes
    origin: Indices  # each one's place in the block
    remaining: Vector  # time
    wiener: Matrix  # the increment still to come
    bits: Matrix
    max_pieces: int
    halt: Halt


def allocate_bridges(model: Model, count: int, max_pieces: int, halt: Halt) -> Bridges:
    return Bridges(
        lanes=lanes_of(model, count),
        origin=blank(count),
        remaining=blank(count),
        wiener=blank(model.p, count),
        bits=blank(2, count),
        max_pieces=max_pieces,
        halt=halt,
    )


def _copy_lane(target: Lanes, to: int, source: Lanes, of: int) -> None:
    for a in range(len(source.z)):
        target.z[a, to] = source.z[a, of]
    target.cost[to] = source.cost[of]


def gather(model: Model, lanes: Lanes, fine: Bridges) -> int:
    """Sets aside the paths for which the coming substep is too long, and returns their number."""
    evaluate(model, NOISE_RATE, lanes.z, lanes.out, len(lanes.h) // PACK)
    count = 0
    for lane in range(len(lanes.h)):
        if MAX_GROWTH < lanes.out[0, lane] * lanes.h[lane] < math.inf:
            _copy_lane(fine.lanes, count, lanes, lane)
            fine.origin[count], fine.remaining[count] = lane, lanes.h[lane]
            for motion in range(model.p):
                fine.wiener[motion, count] = lanes.increment[motion, lane] * lanes.h[lane]
            count += 1
    return count


def _draw_piece(model: Model, fine: Bridges, count: int, key: int) -> None:
    h, remaining, bits = packed(fine.lanes.h), packed(fine.remaining), packed(fine.bits)
    for motion in range(model.p):
        for lane in range(count):
            counter = 2 * (motion * len(fine.origin) + fine.origin[lane])
            fine.bits[0, lane], fine.bits[1, lane] = mixed_word(key, counter), mixed_word(key, counter + 1)
        for q in range(padded(count) // PACK):
            normal, _ = normal_pair(as_bits(bits[0, q]), as_bits(bits[1, q]))
            share = h[q] / remaining[q]
            piece = share * packed(fine.wiener)[motion, q] + sqrt(h[q] * (1.0 - share)) * normal
            packed(fine.wiener)[motion, q] -= piece
            packed(fine.lanes.increment)[motion, q] = piece / h[q]


def subdivide(model: Model, grid: Grid, lanes: Lanes, fine: Bridges, count: int, key: int) -> None:
    """Takes the gathered paths through the substep, and puts them back."""
    pieces = 0
    while count and not fine.halt.requested:
        packs = padded(count) // PACK
        evaluate(model, NOISE_RATE, fine.lanes.z, fine.lanes.out, packs)
        for lane in range(count):
            needed = fine.remaining[lane] * fine.lanes.out[0, lane] / MAX_GROWTH
            pieces_left = math.inf if pieces < fine.max_pieces - LAST_PIECES else float(fine.max_pieces - pieces)
            fine.lanes.h[lane] = fine.remaining[lane] / (min(needed, pieces_left) if 1.0 < needed < math.inf else 1.0)
        _draw_piece(model, fine, count, mix(key, pieces))
        advance(model, grid, fine.lanes, packs, True)
        pieces += 1
        for lane in range(count - 1, -1, -1):
            fine.remaining[lane] -= fine.lanes.h[lane]
            if not fine.remaining[lane] > 0.0:
                count -= 1
                _copy_lane(lanes, fine.origin[lane], fine.lanes, lane)
                _copy_lane(fine.lanes, lane, fine.lanes, count)
                fine.origin[lane], fine.remaining[lane] = fine.origin[count], fine.remaining[count]
                for motion in range(model.p):
                    fine.wiener[motion, lane] = fine.wiener[motion, count]
