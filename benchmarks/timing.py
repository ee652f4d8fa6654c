"""How often a measurement is repeated."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import TypeVar

LONG = 2.0  # seconds; what takes longer is run once, since the machine's jitter is small beside it

_Result = TypeVar("_Result")


def median_run(run: Callable[[], _Result], seconds: Callable[[_Result], float], repeats: int) -> _Result:
    """The median by `seconds` of several runs."""
    first, elapsed = timed(run)
    results = [first, *(run() for _ in range(repeats - 1 if elapsed < LONG else 0))]
    return sorted(results, key=seconds)[len(results) // 2]


def median_seconds(run: Callable[[], object], repeats: int) -> float:
    return median_run(lambda: timed(run)[1], float, repeats)


def timed(run: Callable[[], _Result]) -> tuple[_Result, float]:
    start = perf_counter()
    return run(), perf_counter() - start
