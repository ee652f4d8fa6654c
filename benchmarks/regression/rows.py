"""Aligned rows on standard output, each as its problem ends."""

from __future__ import annotations

from collections.abc import Iterable

from benchmarks.regression.solving import Outcome
from covctl_cli.problem import printable


class Rows:
    def __init__(self, names: Iterable[str], reference: str = "recorded") -> None:
        self._name_width = max(map(len, ["problem", *names]))
        self._print("problem", "status", "cost", reference, "excess", "seconds", "fallbacks")

    def add(self, name: str, outcome: Outcome, recorded: float | None, excess: float | None) -> None:
        fallbacks = ", ".join(f"{fallback} x{count}" for fallback, count in outcome.fallbacks.items()) or "-"
        reason = "" if outcome.status == "solved" else f"  ({' '.join(outcome.message.split())})"
        self._print(
            name,
            outcome.status,
            cost=_figure(outcome.cost, "{:.6g}"),
            recorded=_figure(recorded, "{:.6g}"),
            excess=_figure(excess, "{:+.2f}%"),
            seconds=_figure(outcome.seconds, "{:.2f}"),
            rest=fallbacks + reason,
        )

    def _print(self, name: str, status: str, cost: str, recorded: str, excess: str, seconds: str, rest: str) -> None:
        line = f"{name:{self._name_width}}  {status:13}  {cost:>12}  {recorded:>12}  {excess:>9}  {seconds:>7}  {rest}"
        print(printable(line), flush=True)


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)
