"""Importance sampling in compiled code: noise drawn from a mixture of shifted normals, and each path's weight.

A path's D standard normals ξ are those of its start, of each substep, and of each reading. Drawn about the shift μ_m
with probability α_m, it has the weight 1 / Σ_m α_m exp(μ_m·ξ - |μ_m|²/2), which makes a weighted count unbiased.
"""

from covctl_cli.native.elementary import exp
from covctl_cli.native.record import IndexTable, Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import packed, select, splat, total
from covctl_cli.solver.montecarlo.controller import BLOCK, PACKS, fill
from covctl_cli.solver.montecarlo.normals import mix

PAIRS = BLOCK // 2  # path i mirrors path i + PAIRS, about their common shift


class Proposal(Record):
    """A cell is one row at one step."""

    shifts: Matrix  # (D, M)
    offsets: Vector  # (M,) log α - |μ|²/2
    lots: Indices  # each component, in proportion to its α
    index_of: IndexTable  # (N + 1, counted rows), or -1 where no count is wanted
    levels: Matrix  # (cells, L) the values whose exceedance is counted
    last_step: int  # of any cell; the paths need go no farther


class ImportanceBlock(Record):
    component: Indices  # (PAIRS,)
    exponents: Matrix  # (M, BLOCK)
    weight: Vector
    values: Matrix  # (cells, BLOCK)


def no_proposal() -> Proposal:
    return Proposal(
        shifts=blank(0, 0), offsets=blank(0), lots=blank(0), index_of=blank(0, 0), levels=blank(0, 0), last_step=-1
    )


def allocate_importance_block(tilt: Proposal) -> ImportanceBlock:
    return ImportanceBlock(
        component=blank(PAIRS),
        exponents=blank(len(tilt.offsets), BLOCK),
        weight=blank(BLOCK),
        values=blank(len(tilt.levels), BLOCK),
    )


def draw_components(tilt: Proposal, block: ImportanceBlock, key: int) -> None:
    for pair in range(PAIRS):
        block.component[pair] = tilt.lots[mix(key, pair) % len(tilt.lots)]
    for m in range(len(tilt.offsets)):
        fill(block.exponents[m], tilt.offsets[m])


def shift_noise(tilt: Proposal, block: ImportanceBlock, noise: Vector, d: int, scale: float) -> None:
    """`noise` holds each path's normal number d, times `scale`."""
    for pair in range(PAIRS):
        shift = scale * tilt.shifts[d, block.component[pair]]
        noise[pair] += shift
        noise[pair + PAIRS] += shift
    exponents, drawn, inverse = packed(block.exponents), packed(noise), 1.0 / scale
    for m in range(len(tilt.offsets)):
        slope = inverse * tilt.shifts[d, m]
        if slope:
            for q in range(PACKS):
                exponents[m, q] += slope * drawn[q]


def count_weighted(tilt: Proposal, block: ImportanceBlock, sums: Stack) -> None:
    """Adds to `sums` (cells, L, 2) each pair's weight above each level, and its square."""
    weight, values = packed(block.weight), packed(block.values)
    for q in range(PACKS):
        density = splat(0.0)
        for m in range(len(tilt.offsets)):
            density += exp(packed(block.exponents)[m, q])
        weight[q] = 1.0 / density
    for cell in range(len(values)):
        for rung in range(tilt.levels.shape[1]):
            level, first, second = tilt.levels[cell, rung], splat(0.0), splat(0.0)
            for q in range(PACKS // 2):
                mirror = q + PACKS // 2
                pair = select(values[cell, q] <= level, splat(0.0), weight[q])  # not a number counts as above
                pair += select(values[cell, mirror] <= level, splat(0.0), weight[mirror])
                first, second = first + pair, second + pair * pair
            sums[cell, rung, 0] += total(first)
            sums[cell, rung, 1] += total(second)
