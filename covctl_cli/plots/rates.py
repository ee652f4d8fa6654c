"""How often each constraint is broken and each control saturates, over time."""

from __future__ import annotations

import numpy as np

from covctl_cli.plots.impulses import impulse_controls
from covctl_cli.plots.over_time import time_sheet
from covctl_cli.plots.regions import window_of
from covctl_cli.plots.scales import View, finite, set_linear
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BAND, BOUND, MEAN, shown
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.runs.findings import Actuator, actuators_of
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
        window = window_of(problem, constraint.steps)
        sheet.legend["allowed risk"] = panel.plot(window, [risk, risk], linestyle=(0, (4, 2)), **BOUND)[0]
        panel.set_title(shown(constraint.text, int(15 * sheet.panel_width)))
        set_linear(panel.yaxis, view, "broken so far, %" if constraint.over == "path" else "broken, %")
    return sheet


def draw_saturation(problem: Problem, saturation: Array) -> Sheet:
    actuators, pulsed = actuators_of(problem), impulse_controls(problem)
    sheet = time_sheet(problem, len(actuators), "limited controls", titled=True)
    for panel, actuator in zip(sheet.panels, actuators, strict=False):
        percent = 100 * saturation[:, actuator.controls].max(axis=1)
        if problem.impulses and pulsed.issuperset(actuator.controls):
            t, percent = problem.times[list(problem.impulses.steps)], percent[list(problem.impulses.steps)]
            panel.vlines(t, 0, percent, clip_on=False, **MEAN)
            panel.plot(t, percent, marker="o", markersize=3.5, linestyle="none", clip_on=False, **MEAN)
        else:
            t, percent = np.repeat(problem.times, 2)[1:-1], np.repeat(percent, 2)
            panel.fill_between(t, percent, **BAND)
            panel.plot(t, percent, clip_on=False, **MEAN)
        panel.set_title(shown(_limits_of(actuator), int(16 * sheet.panel_width) + 8))
        set_linear(panel.yaxis, View(0.0, 1.05 * (finite(percent, 0).max() or 1.0)), "saturated, %")
    return sheet


def _limits_of(actuator: Actuator) -> str:
    limits = []
    if actuator.box:
        box = "[{:.6g}, {:.6g}]".format(*actuator.box).replace("inf", "∞").replace("-", "−")
        limits.append(f"{shown(actuator.name)} in {box}")
    if actuator.norm:
        limits.append("{} ≤ {:.6g}".format(*actuator.norm))
    return ", ".join(limits)
