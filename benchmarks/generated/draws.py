"""Random choices, as short numbers that read well in a file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from random import Random
from typing import TypeVar

_Item = TypeVar("_Item")


def factor_between(least: float, most: float, random: Random) -> float:
    """Uniform in its logarithm."""
    return float(f"{math.exp(random.uniform(math.log(least), math.log(most))):.4g}")


def shuffled(items: Sequence[_Item], random: Random) -> list[_Item]:
    return random.sample(items, len(items))


def solver_seed(random: Random) -> int:
    return random.randrange(1, 10**9)
