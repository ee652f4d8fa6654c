"""Importance sampling in compiled code: noise drawn from a mixture of shifted normals, and each path's weight.

A path's D standard normals ξ are those of its start, of each substep, and of each reading. Drawn about the shift μ_m
with probability α_m, it has the weight 1 / Σ_m α_m exp(μ_m·ξ - |μ_m|²/2), which makes a weighted count unbiased.
"""

from covctl_cli.native.elementary import exp
from covctl_cli.native.record import IndexTable, Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import packed, select, splat, total
from covctl_cli.solver.montecarlo.controller import BLOCK, PACKS, fill
from covctl_cli.solver.montecarlo.normals import mix

PAIRS = BLOCK // 2  # paths i and i + PAIRS are antithetic about their common shift


class Proposal(Record):
    """The proposal distribution, and the sites at which to count. A site is one constraint at one step."""

    shifts: Matrix  # (D, M)
    offsets: Vector  # (M,) log α - |μ|²/2
    draw_table: Indices  # each component's index, repeated in proportion to its α
    index_of: IndexTable  # (N + 1, counted constraints) each site's index, or -1 where no count is wanted
    thresholds: Matrix  # (sites, L) the values whose exceedance is counted
    last_step: int  # of any site; the paths need go no farther


class ImportanceBlock(Record):
    component: Indices  # (PAIRS,)
    exponents: Matrix  # (M, BLOCK)
    weight: Vector
    values: Matrix  # (sites, BLOCK)


def no_proposal() -> Proposal:
    return Proposal(
        shifts=blank(0, 0),
        offsets=blank(0),
        draw_table=blank(0),
        index_of=blank(0, 0),
        thresholds=blank(0, 0),
        last_step=-1,
    )


def allocate_importance_block(proposal: Proposal) -> ImportanceBlock:
    return ImportanceBlock(
        component=blank(PAIRS),
        exponents=blank(len(proposal.offsets), BLOCK),
        weight=blank(BLOCK),
        values=blank(len(proposal.thresholds), BLOCK),
    )


def draw_components(proposal: Proposal, block: ImportanceBlock, key: int) -> None:
    for pair in range(PAIRS):
        block.component[pair] = proposal.draw_table[mix(key, pair) % len(proposal.draw_table)]
    for m in range(len(proposal.offsets)):
        fill(block.exponents[m], proposal.offsets[m])


def shift_noise(proposal: Proposal, block: ImportanceBlock, noise: Vector, d: int, scale: float) -> None:
    """Shifts `noise`, which holds each path's normal number d times `scale`, and updates the weights' exponents."""
    for pair in range(PAIRS):
        shift = scale * proposal.shifts[d, block.component[pair]]
        noise[pair] += shift
        noise[pair + PAIRS] += shift
    exponents, drawn, inverse = packed(block.exponents), packed(noise), 1.0 / scale
    for m in range(len(proposal.offsets)):
        coefficient = inverse * proposal.shifts[d, m]
        if coefficient:
            for q in range(PACKS):
                exponents[m, q] += coefficient * drawn[q]


def count_weighted(proposal: Proposal, block: ImportanceBlock, sums: Stack) -> None:
    """Adds to `sums` (sites, L, 2) each pair's weight above each threshold, and its square."""
    weight, values = packed(block.weight), packed(block.values)
    for q in range(PACKS):
        density = splat(0.0)
        for m in range(len(proposal.offsets)):
            density += exp(packed(block.exponents)[m, q])
        weight[q] = 1.0 / density
    for site in range(len(values)):
        for j in range(proposal.thresholds.shape[1]):
            threshold, first, second = proposal.thresholds[site, j], splat(0.0), splat(0.0)
            for q in range(PACKS // 2):
                antithetic = q + PACKS // 2
                pair = select(values[site, q] <= threshold, splat(0.0), weight[q])  # not a number counts as above
                pair += select(values[site, antithetic] <= threshold, splat(0.0), weight[antithetic])
                first, second = first + pair, second + pair * pair
            sums[site, j, 0] += total(first)
            sums[site, j, 1] += total(second)
