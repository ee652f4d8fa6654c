"""The values at which free parameters are read, before the solver has chosen them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from random import Random
from typing import Any

import numpy as np

from covctl_cli.problem.definition import Array, FreeParameter

TRIALS = 4  # values at which a time is checked against the grid
_FAR_APART = 10  # the ratio of bounds beyond which their middle is the geometric one
_SHARES = (0.75, 0.25, 0.95, 0.05)  # of the range
_MOST_ATTEMPTS = 50


@dataclass
class Choices:
    """Gives each free parameter its value in hand, for one reading of a problem."""

    kept: Mapping[str, tuple[Any, float]] = field(default_factory=dict)  # how each was written, and its value then
    attempt: int = 0
    _count: int = 0  # of those that had neither a kept value nor a guess

    def value(self, name: str, written: Any, bounds: FreeParameter, guess: float | None) -> float:
        if name in self.kept:
            written_then, value = self.kept[name]
            if written_then == written and bounds.least <= value <= bounds.most:
                return value
        if guess is not None:
            return guess
        self._count += 1
        return _at_share(bounds, self._share())

    def alternatives(self) -> Iterator[Choices]:
        """Others to try, once a reading with these has failed."""
        return (Choices(self.kept, attempt) for attempt in range(1, _MOST_ATTEMPTS if self._count else 0))

    def _share(self) -> float:
        if self.attempt == 0:
            return 0.5
        if self.attempt == 1:  # rising in the order of the file, as the times of a grid do
            return self._count / (self._count + 2)
        if self.attempt - 2 < len(_SHARES):
            return _SHARES[self.attempt - 2]
        return Random(self.attempt * 1000 + self._count).random()


def trial_values(bounds: FreeParameter, position: int) -> Array:
    """Values that no round number and no other parameter's values match by chance."""
    random = Random(position)
    return np.array([_at_share(bounds, (i + random.random()) / TRIALS) for i in range(TRIALS)])


def _at_share(bounds: FreeParameter, share: float) -> float:
    least, most = bounds.least, bounds.most
    if least > 0 and most > _FAR_APART * least:
        value = math.pow(least, 1 - share) * math.pow(most, share)
    else:
        value = least * (1 - share) + most * share
    return min(max(value, least), most)
