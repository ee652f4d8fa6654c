"""The order in which named values that use each other can be worked out."""

from __future__ import annotations

import graphlib
import heapq
from collections.abc import Mapping, Sequence

from covctl_cli.problem.formulas.parser import Formula
from covctl_cli.problem.sections.fields import Field


def dependency_order(formulas: Mapping[str, Sequence[Formula]], fields: Mapping[str, Field]) -> list[str]:
    """The file's order, but with each name after those that it uses. Reports any circles, and leaves them out."""
    names = list(formulas)
    position = {name: index for index, name in enumerate(names)}
    uses = {
        position[name]: [position[used] for formula in formulas[name] for used in formula.names if used in position]
        for name in names
    }
    order: list[int] = []
    for _ in range(10):  # each search finds one circle, and may take long in a large file
        sorter = graphlib.TopologicalSorter(uses)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            circle = error.args[1][:0:-1]
            start = circle.index(min(circle))
            chain = [names[index] for index in (*circle[start:], *circle[: start + 1])]
            shown = " -> ".join(chain if len(chain) < 12 else [*chain[:8], "...", chain[-1]])
            fields[chain[0]].fail(f"defined in a circle: {shown}", "write one of these without the others")
            for index in circle:
                uses[index] = []
                for formula in formulas[names[index]]:
                    formula.sides.clear()
            continue
        ready: list[int] = []
        while sorter.is_active():
            for index in sorter.get_ready():
                heapq.heappush(ready, index)
            order.append(heapq.heappop(ready))
            sorter.done(order[-1])
        break
    return [names[index] for index in order]
