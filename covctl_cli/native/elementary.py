"""Elementary functions of a pack, free of branches.

They dominate sampling, and the C library's take one number at a time, which is ten times slower. Each is an argument
reduction and a Taylor series, good to a few units in the last place. Each is NaN if any argument is, so that a path
which leaves the model's domain is always seen.
"""

import math

from covctl_cli.native.simd import (
    Pack,
    absolute,
    any_true,
    as_bits,
    as_floats,
    general_power,
    rint,
    select,
    splat,
    sqrt,
)

# Adding this rounds a double to a whole number, which is then readable in its low bits.
ROUNDER = 1.5 * 2.0**52
MANTISSA = 2**52 - 1
ONE_BITS = 1023 << 52
TWO_TO_52_BITS = (1023 + 52) << 52
SMALLEST_NORMAL = 2.0**-1022

# Each constant in three or two parts; the leading ones are short, so that their multiples are exact.
PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
LN2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)

SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(10, 0, -1))


def polynomial(series: tuple[float, ...], x: Pack) -> Pack:
    """Highest power first. Horner's rule on the odd and the even powers side by side, which halves the wait."""
    square, high, low = x * x, splat(series[0]), splat(series[1])
    for k in range(1, len(series) // 2):
        high, low = high * square + series[2 * k], low * square + series[2 * k + 1]
    value = high * x + low
    return value * x + series[len(series) - 1] if len(series) % 2 else value


def bounded(x: Pack, most: float) -> Pack:
    """x held within ±most."""
    above = select(x < -most, splat(-most), x)
    return select(above > most, splat(most), above)


def _reduced_sine(x: Pack, half_turns: Pack, parity: Pack) -> Pack:
    """sin(x - π half_turns), negated where the low bit of `parity` is set."""
    r = x - half_turns * PI_PARTS[0] - half_turns * PI_PARTS[1] - half_turns * PI_PARTS[2]
    r = select(absolute(r) > 2.0, splat(0.0), r)  # x is so large that its phase is lost; the result stays bounded
    square = r * r
    return as_floats(as_bits(r + r * square * polynomial(SINE_SERIES, square)) ^ (as_bits(parity) << 63))


def sin(x: Pack) -> Pack:
    rounded = x * (1 / math.pi) + ROUNDER
    return _reduced_sine(x, rounded - ROUNDER, rounded)


def cos(x: Pack) -> Pack:
    rounded = (x * (1 / math.pi) + 0.5) + ROUNDER
    value = _reduced_sine(x, (rounded - ROUNDER) - 0.5, rounded)
    return select(absolute(x) < 1e-8, splat(1.0), value)  # exact, so that a rest position stays one


def tan(x: Pack) -> Pack:
    return sin(x) / cos(x)


def _power_of_two(whole: Pack) -> Pack:
    return as_floats((as_bits(whole + ROUNDER) + 1023) << 52)


def _exp_parts(x: Pack) -> tuple[Pack, Pack]:
    """(k, q) with exp(x) = 2^k (1 + q)."""
    held = bounded(x, 750.0)
    k = rint(held * (1 / math.log(2)))
    r = held - k * LN2_PARTS[0] - k * LN2_PARTS[1]
    return k, r * polynomial(EXP_SERIES, r)


def exp(x: Pack) -> Pack:
    k, q = _exp_parts(x)
    half = rint(0.5 * k)  # in two factors, which overflow and underflow as exp does
    return (1.0 + q) * _power_of_two(half) * _power_of_two(k - half)


def expm1(x: Pack) -> Pack:
    """exp(x) - 1, for |x| up to 700."""
    k, q = _exp_parts(x)
    scale = _power_of_two(k)
    return scale * q + (scale - 1.0)


def tanh(x: Pack) -> Pack:
    rise = expm1(2.0 * bounded(x, 20.0))
    return rise / (rise + 2.0)


def log_of_normal(x: Pack) -> Pack:
    """log(x) for a finite x of at least SMALLEST_NORMAL."""
    bits = as_bits(x)
    mantissa = as_floats((bits & MANTISSA) | ONE_BITS)
    exponent = as_floats((bits >> 52) | TWO_TO_52_BITS) - (2.0**52 + 1023)
    high = mantissa > math.sqrt(2.0)
    mantissa, exponent = select(high, 0.5 * mantissa, mantissa), select(high, exponent + 1.0, exponent)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    return exponent * math.log(2) + 2.0 * (s + s * square * polynomial(ATANH_SERIES, square))


def log(x: Pack) -> Pack:
    tiny = x < SMALLEST_NORMAL
    value = log_of_normal(select(tiny, x * 2.0**54, x)) - select(tiny, splat(54 * math.log(2)), splat(0.0))
    outside = select(x == 0.0, splat(-math.inf), splat(math.nan))
    return select(x > 0.0, select(x < math.inf, value, x), outside)


def power(base: Pack, exponent: Pack) -> Pack:
    if any_true(~((base >= SMALLEST_NORMAL) & (base < math.inf))):
        value = general_power(base, exponent)  # which takes NaN^0 and 1^NaN for 1
        return select((base == base) & (exponent == exponent), value, splat(math.nan))
    return exp(exponent * log_of_normal(base))


def sign(x: Pack) -> Pack:
    return select(x > 0.0, splat(1.0), select(x < 0.0, splat(-1.0), x))


def minimum(a: Pack, b: Pack) -> Pack:
    return select(b == b, select(b < a, b, a), b)


def maximum(a: Pack, b: Pack) -> Pack:
    return select(b == b, select(b > a, b, a), b)


def where(condition: Pack, if_positive: Pack, otherwise: Pack) -> Pack:
    return select(condition == condition, select(condition > 0.0, if_positive, otherwise), condition)


def _rounding(x: Pack, width: Pack) -> Pack:
    """√(x² + width²) - |x|, which is exactly zero for no width."""
    return width * width / (sqrt(x * x + width * width) + absolute(x) + SMALLEST_NORMAL)


def smooth_absolute(x: Pack, width: Pack) -> Pack:
    return absolute(x) + _rounding(x, width)


def smooth_maximum(a: Pack, b: Pack, width: Pack) -> Pack:
    return maximum(a, b) + 0.5 * _rounding(select(a == b, splat(0.0), a - b), width)


def smooth_sign(x: Pack, width: Pack) -> Pack:
    """The derivative of `smooth_absolute`."""
    return x / (sqrt(x * x + width * width) + SMALLEST_NORMAL)


def smooth_spike(x: Pack, width: Pack) -> Pack:
    """The derivative of `smooth_sign`."""
    square = x * x + width * width
    return width * width / (square * sqrt(square) + SMALLEST_NORMAL)
