"""How often each constraint is broken and each control saturates, over time."""

from __future__ import annotations

import numpy as np

from covctl_cli.plots.over_time import time_sheet
from covctl_cli.plots.scales import View, finite, set_linear
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BAND, BOUND, MEAN, shown
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.solver.solution import Check


def draw_risks(problem: Problem, violation: Array, check: Check) -> Sheet:
    sheet = time_sheet(problem, len(problem.constraints), "constraints", titled=True)
    samples, counted = check.samples, [report.risk for report in check.risks if not report.tilted_paths]
    if 0 < samples * min(counted, default=1.0) < 1:
        sheet.notes.append(f"{samples:,} paths cannot show a rate below {100 / samples:.2g}%")
    for panel, constraint, rates in zip(sheet.panels, problem.constraints, violation, strict=False):
        steps = list(constraint.steps)
        t, percent, risk = problem.times[steps], 100 * rates[steps], 100 * constraint.risk
        view = View(0.0, 1.15 * finite(percent, risk).max())
        marker = "o" if len(steps) <= 60 else None
        sheet.legend["sampled rate"] = panel.plot(t, percent, marker=marker, markersize=2.2, clip_on=False, **MEAN)[0]
        window = t[0] - problem.dt / 2, t[-1] + problem.dt / 2
        sheet.legend["allowed risk"] = panel.plot(window, [risk, risk], linestyle=(0, (4, 2)), **BOUND)[0]
        panel.set_title(shown(constraint.text, int(15 * sheet.panel_width)))
        set_linear(panel.yaxis, view, "broken, %")
    return sheet


def draw_saturation(problem: Problem, saturation: Array) -> Sheet:
    limited = np.flatnonzero(np.isfinite(problem.lower) | np.isfinite(problem.upper))
    sheet = time_sheet(problem, len(limited), "limited controls", titled=True)
    t = np.repeat(problem.times, 2)[1:-1]
    for panel, j in zip(sheet.panels, limited, strict=False):
        percent = np.repeat(100 * saturation[:, j], 2)
        panel.fill_between(t, percent, **BAND)
        panel.plot(t, percent, clip_on=False, **MEAN)
        limits = f"[{problem.lower[j]:.6g}, {problem.upper[j]:.6g}]".replace("inf", "∞").replace("-", "−")
        panel.set_title(f"{shown(problem.controls[j])} in {limits}")
        set_linear(panel.yaxis, View(0.0, 1.05 * (finite(percent, 0).max() or 1.0)), "saturated, %")
    return sheet
