"""The distribution of a path's whole cost."""

from __future__ import annotations

import numpy as np

from covctl_cli.plots.scales import View, finite, set_linear, view_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BARS, GREEN, MEAN, ORANGE, PURPLE, RED
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.runs.findings import percent
from covctl_cli.solver.solution import Check

_BINS = 60
_QUANTILE_COLOURS = (GREEN, ORANGE, RED, PURPLE)


def draw_cost(problem: Problem, costs: Array, check: Check) -> Sheet:
    sheet = Sheet(1, aspect=0.5)
    panel, known = sheet.panels[0], finite(costs)
    marks = [("mean", check.cost.value, None, MEAN["color"])] + [
        (percent(share), cost.value, share, _QUANTILE_COLOURS[i % len(_QUANTILE_COLOURS)])
        for i, (share, cost) in enumerate(sorted(check.cost_quantiles.items()))
    ]
    # A long tail would squeeze the bulk into a few bars.
    bulk = np.quantile(known, [0.001, 0.995]) if len(known) else known
    view = view_of([bulk, [cost.value for cost in check.cost_quantiles.values()]])
    if len(known) and known.max() < view.padded(0.5).high:
        view = view_of([known, [mark[1] for mark in marks]])
    edges = np.linspace(*view, _BINS + 1)
    shares = 100 * np.histogram(known, edges)[0] / max(len(costs), 1)
    panel.stairs(shares, edges, **BARS)
    for name, cost, share, colour in marks:
        minimised = share == problem.cost_quantile
        label = f"{name}: {cost:.5g}{', minimised' * minimised}".replace("-", "−")
        line = panel.axvline(float(view.tame(cost)), color=colour, linewidth=1.6 if minimised else 1.0)
        line.set_linestyle("-" if minimised else (0, (4, 2)))
        sheet.legend[label] = line
    if beyond := np.count_nonzero(known > view.high):
        sheet.notes.append(f"{beyond:,} of {len(costs):,} paths lie beyond the axis, up to {known.max():.4g}")
    set_linear(panel.xaxis, view, "cost of a path")
    set_linear(panel.yaxis, View(0.0, 1.05 * (shares.max() or 1.0)), "paths, %")
    return sheet
