"""Normal random numbers, four at a time.

A path's numbers depend only on the stream and on the path's index, never on the thread that runs it or on what other
paths do. The generators are Blackman and Vigna's xoshiro256++, seeded by splitmix64, and the transform is Box–Muller.
"""

import math

from covctl_cli.native.elementary import ONE_BITS, cos, log_of_normal, sin
from covctl_cli.native.record import Matrix, Vector
from covctl_cli.native.simd import Pack, as_bits, as_float, as_floats, packed, sqrt, wrapping_product, wrapping_sum

GENERATOR_WORDS = 4


def _folded(bits: int, by: int) -> int:
    """With its high bits folded onto its low ones. The mask drops the copies of the sign that the shift brings in."""
    return bits ^ ((bits >> by) & ((1 << (64 - by)) - 1))


def mix(key: int, counter: int) -> int:
    """64 well-mixed bits, by splitmix64."""
    bits = wrapping_sum(key, wrapping_product(counter + 1, 0x9E3779B97F4A7C15))
    bits = wrapping_product(_folded(bits, 30), 0xBF58476D1CE4E5B9)
    return _folded(wrapping_product(_folded(bits, 27), 0x94D049BB133111EB), 31)


def mixed_word(key: int, counter: int) -> float:
    """The same bits, in the double that carries them."""
    return as_float(mix(key, counter))


def seed_generators(state: Matrix, key: int) -> None:
    for word in range(GENERATOR_WORDS):
        for lane in range(state.shape[1]):
            state[word, lane] = mixed_word(key, lane * GENERATOR_WORDS + word)


def _rotate(bits: Pack, by: int) -> Pack:
    return (bits << by) | (bits >> (64 - by))


def _next_bits(state: Pack, q: int) -> Pack:
    a, b, c, d = as_bits(state[0, q]), as_bits(state[1, q]), as_bits(state[2, q]), as_bits(state[3, q])
    bits = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    state[0, q], state[1, q] = as_floats(a ^ d), as_floats(b ^ c)
    state[2, q], state[3, q] = as_floats(c ^ (b << 17)), as_floats(_rotate(d, 45))
    return bits


def normal_pair(first: Pack, second: Pack) -> tuple[Pack, Pack]:
    """Two independent normals from two packs of random bits."""
    radius = sqrt(-2.0 * log_of_normal(2.0 - as_floats((first >> 12) | ONE_BITS)))
    angle = 2.0 * math.pi * as_floats((second >> 12) | ONE_BITS)
    return radius * cos(angle), radius * sin(angle)


def add_normals(row: Vector, state: Matrix, scale: float) -> None:
    """Adds a normal to each number in the row's first half, and its opposite to the second half."""
    out, generators, quarter = packed(row), packed(state), packed(state).shape[1]
    for q in range(quarter):
        a, b = normal_pair(_next_bits(generators, q), _next_bits(generators, q))
        out[q] += scale * a
        out[q + quarter] += scale * b
        out[q + 2 * quarter] -= scale * a
        out[q + 3 * quarter] -= scale * b
