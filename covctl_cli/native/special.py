"""The inverse, hyperbolic and error functions of a pack, built on those of `elementary.py` and in their manner."""

import math

from covctl_cli.native.elementary import bounded, exp, expm1, log, polynomial
from covctl_cli.native.simd import Pack, absolute, as_bits, as_floats, select, splat, sqrt

# Chebyshev interpolants (mpmath's `chebyfit`), highest power first, each good to 4e-17.
# (atan(r) / r - 1) / r², in r², for |r| up to tan(π/8):
ATAN_FIT = (
    *(-0.01917688711906226, 0.03923165829558719, -0.0508544973794026, 0.0585814891280221, -0.06664511447381948),
    *(0.07692183190826087, -0.09090904578123903, 0.11111111015256361, -0.14285714284666542, 0.1999999999999552),
    -0.3333333333333333,
)
# erfc(x) exp(x²), in (x - 3) / (x + 3), for x from 1 to 6:
ERFC_FIT = (
    *(3.381355142042904e-09, 1.2755818949624478e-06, 2.0135111426447427e-06, -8.00978093907608e-06),
    *(-1.2845780030775907e-05, 6.406279226046039e-05, 4.525434558991009e-05, -0.0005970624964924544),
    *(0.0007077464666941425, 0.004269136356961225, -0.024392499318915004, 0.07166583719747308),
    *(-0.15011593650077898, 0.24560380171233487, -0.3262335600430372, 0.17900115118138996),
)
ERF_SERIES = tuple(2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(17, -1, -1))

TAN_EIGHTH = math.sqrt(2.0) - 1.0  # tan(π/8)
LARGE = 1e8  # past this, 1 is lost beside x²
HUGE = 1e300  # past this, a sum may overflow


def _signed_as(size: Pack, x: Pack) -> Pack:
    """`size`, negated if the sign bit of x is set."""
    return as_floats(as_bits(size) ^ ((as_bits(x) >> 63) << 63))


def _first_quadrant(y: Pack, x: Pack) -> Pack:
    """The angle of (x, y), with neither negative. It is measured from the nearest multiple of π/4, in one division."""
    flat, steep = y <= TAN_EIGHTH * x, x <= TAN_EIGHTH * y
    r = select(flat, y, select(steep, -x, y - x)) / select(flat, x, select(steep, y, y + x))
    nearest = select(flat, splat(0.0), select(steep, splat(math.pi / 2), splat(math.pi / 4)))
    square = r * r
    return nearest + (r + r * square * polynomial(ATAN_FIT, square))


def atan(x: Pack) -> Pack:
    return _signed_as(_first_quadrant(absolute(x), splat(1.0)), x)


def atan2(y: Pack, x: Pack) -> Pack:
    rise, run = absolute(y), absolute(x)
    scale, diagonal = select(rise > HUGE, splat(0.25), splat(1.0)), rise == run  # as two zeros or infinities are
    angle = select(diagonal, select(run > 0.0, splat(math.pi / 4), run), _first_quadrant(scale * rise, scale * run))
    return _signed_as(select(_signed_as(splat(1.0), x) < 0.0, math.pi - angle, angle), y)


def asin(x: Pack) -> Pack:
    return _signed_as(_first_quadrant(absolute(x), sqrt((1.0 - x) * (1.0 + x))), x)


def acos(x: Pack) -> Pack:
    angle = _first_quadrant(sqrt((1.0 - x) * (1.0 + x)), absolute(x))
    return select(x < 0.0, math.pi - angle, angle)


def sinh(x: Pack) -> Pack:
    """2 sinh(x/2) cosh(x/2), which overflows no sooner than it must."""
    rise = expm1(bounded(0.5 * absolute(x), 360.0))
    inverse = 1.0 / (rise + 1.0)
    return _signed_as((rise + rise * inverse) * (0.5 * (rise + 1.0 + inverse)), x)


def cosh(x: Pack) -> Pack:
    root = exp(0.5 * absolute(x))
    return 0.5 * root * root + 0.5 / (root * root)


def _log1p(x: Pack) -> Pack:
    rounded = 1.0 + x
    return log(rounded) + select(absolute(x) < LARGE, (x - (rounded - 1.0)) / rounded, splat(0.0))


def asinh(x: Pack) -> Pack:
    size = absolute(x)
    large = size > LARGE
    value = _log1p(select(large, size - 1.0, size + x * x / (1.0 + sqrt(1.0 + x * x))))
    return _signed_as(select(large, value + math.log(2), value), x)


def acosh(x: Pack) -> Pack:
    large = x > LARGE
    value = _log1p(x - 1.0 + select(large, splat(0.0), sqrt(x - 1.0) * sqrt(x + 1.0)))
    return select(large, value + math.log(2), value)


def atanh(x: Pack) -> Pack:
    size = absolute(x)
    return _signed_as(select(size > 1.0, splat(math.nan), 0.5 * _log1p(2.0 * size / (1.0 - size))), x)


def erf(x: Pack) -> Pack:
    size = bounded(absolute(x), 6.0)
    square = size * size
    far = 1.0 - exp(-square) * polynomial(ERFC_FIT, (size - 3.0) / (size + 3.0))
    return _signed_as(select(size < 1.0, size * polynomial(ERF_SERIES, square), far), x)
