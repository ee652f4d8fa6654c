"""How the solver got there, one point for each update of the multipliers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from covctl_cli.plots.scales import View, finite, set_linear, set_logarithmic, view_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BLUE, BOUND, GREEN, GREY, ORANGE, PURPLE, Look
from covctl_cli.problem.definition import Array
from covctl_cli.solver.solution import Update

_LEAST_ERROR = 1e-6  # smaller errors, and exact zeros, are drawn here


def draw_convergence(history: Sequence[Update], tolerance: float, *, targeted: bool) -> Sheet:
    """A problem with no target and no waypoint has neither their errors nor their multipliers."""

    def column(field: str) -> Array:
        return np.array([getattr(update, field) for update in history], dtype=float)

    sheet = Sheet(4 if targeted else 2, same_x=True)
    cost, paths = sheet.panels[1::2] if targeted else sheet.panels
    sampled = column("samples") > 0
    if not history:
        sheet.notes.append("The solver stopped before its first update")

    if targeted:
        errors, multipliers = sheet.panels[::2]
        misses = np.log10(np.maximum([column("mean_error"), column("covariance_error")], _LEAST_ERROR))
        view = view_of([misses, np.log10(tolerance)])
        sheet.legend["mean error"] = _draw_series(errors, view.tame(misses[0]), sampled, BLUE)
        sheet.legend["covariance error"] = _draw_series(errors, view.tame(misses[1]), sampled, ORANGE)
        sheet.legend["tolerance"] = errors.axhline(np.log10(tolerance), linestyle=(0, (4, 2)), **BOUND)
        set_logarithmic(errors.yaxis, view, "error")

        sizes = np.log10([column("lambda_norm"), column("gamma_norm")])
        view = view_of([sizes])
        sheet.legend["‖λ‖"] = _draw_series(multipliers, view.tame(sizes[0]), sampled, GREEN)
        sheet.legend["‖γ‖"] = _draw_series(multipliers, view.tame(sizes[1]), sampled, PURPLE)
        set_logarithmic(multipliers.yaxis, view, "multipliers")

    costs = column("cost")
    known = finite(costs)
    wide = len(known) > 0 and 0 < 30 * known.min() < known.max()
    costs = np.log10(costs) if wide else costs
    # The last digits of a settled cost would otherwise fill the panel.
    view = view_of([costs, [] if wide else np.outer(known[-1:], [0.995, 1.005])])
    _draw_series(cost, view.tame(costs), sampled, GREY)
    (set_logarithmic if wide else set_linear)(cost.yaxis, view, "cost")

    counts = np.log10(column("samples"))
    view = view_of([counts]) if sampled.any() else View(1, 5)
    _draw_series(paths, view.tame(counts), sampled, GREY)
    set_logarithmic(paths.yaxis, view, "sampled paths")

    for label, fill in (("predicted", "white"), ("sampled", GREY)):
        sheet.legend[label] = Line2D([], [], color=GREY, linestyle="none", marker="o", ms=4, markerfacecolor=fill)
    for panel in sheet.panels:
        set_linear(panel.xaxis, View(0.5, max(len(history), 1) + 0.5).padded(0.02), "update", whole=True)
    return sheet


def _draw_series(panel: Axes, values: Array, sampled: np.ndarray, colour: str) -> Line2D:
    """A line through the sampled values, and a fainter one through the predicted ones if there are both."""
    updates, size = np.arange(1, len(values) + 1), 3.5 if len(values) <= 60 else 2.2
    look: Look = {"color": colour, "marker": "o", "markersize": size, "markeredgewidth": 0.7, "linewidth": 1.0}
    faint: Look = {**look, "alpha": 0.45, "linewidth": 0.6} if sampled.sum() > 1 else look
    panel.plot(updates[~sampled], values[~sampled], markerfacecolor="white", **faint)
    panel.plot(updates[sampled], values[sampled], **look)
    return Line2D([], [], color=colour, linewidth=1.0)
