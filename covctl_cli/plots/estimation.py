"""How well the filter knows each state, beside what it believes and beside the state's own spread."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from covctl_cli.plots.over_time import draw_paths, kept_steps, time_sheet
from covctl_cli.plots.scales import View, finite, quartiles, set_linear, set_logarithmic, view_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BAND, BELIEF, ERROR, MEAN, shown
from covctl_cli.plots.tracks import MOST_PATHS
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.runs.findings import deviations
from covctl_cli.solver.solution import Samples

_MOST_DECADES = 4  # an exact sensor's error is nothing, and would flatten the rest


def draw_estimation(problem: Problem, samples: Samples, belief: Array, states: Sequence[int]) -> Sheet:
    assert samples.error_mean is not None and samples.error_covariance is not None
    sheet, kept = time_sheet(problem, len(states), "states"), kept_steps(problem)
    curves = {
        "spread of the state, σ": (deviations(samples.covariance), MEAN),
        "estimation error, rms": (np.hypot(samples.error_mean, deviations(samples.error_covariance)), ERROR),
        "what the filter believes": (deviations(belief), BELIEF),
    }
    for panel, i in zip(sheet.panels, states, strict=False):
        sizes = np.array([values[kept, i] for values, _ in curves.values()])
        top = finite(sizes, 0).max()
        known = finite(sizes[sizes > top / 10**_MOST_DECADES])
        if len(known) and top > 20 * np.quantile(known, 0.25):
            sizes, view = np.log10(np.maximum(sizes, 1e-300)), view_of([np.log10(known)])
            set_logarithmic(panel.yaxis, view, shown(problem.states[i]))
        else:
            view = View(0.0, view_of([0, sizes]).high)
            set_linear(panel.yaxis, view, shown(problem.states[i]))
        for (label, (_, look)), size in zip(curves.items(), sizes, strict=True):
            sheet.legend[label] = panel.plot(problem.times[kept], view.tame(size), **look)[0]
    return sheet


def draw_estimation_errors(problem: Problem, errors: Array, belief: Array, states: Sequence[int]) -> Sheet:
    sheet, kept = time_sheet(problem, len(states), "states"), kept_steps(problem)
    t, believed = problem.times[kept], deviations(belief)[kept]
    for panel, i in zip(sheet.panels, states, strict=False):
        band, paths = np.outer([-3, 3], believed[:, i]), errors[:MOST_PATHS, kept, i]
        view = view_of([band, quartiles(paths)], [paths])
        draw_paths(sheet, panel, t, view.tame(paths))
        sheet.legend["± 3σ, as the filter believes"] = panel.fill_between(t, *view.tame(band), **BAND)
        set_linear(panel.yaxis, view, f"{shown(problem.states[i])} − estimate")
    return sheet
