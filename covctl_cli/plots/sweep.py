"""The cost of a sweep's cases against the values that were varied."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from covctl_cli.plots.scales import View, finite, set_linear, set_logarithmic, set_ticks, view_of
from covctl_cli.plots.sheet import MOST_PANELS, Sheet, check_format
from covctl_cli.plots.style import BOUND, GREY, Look, house_style, series_look, shown
from covctl_cli.problem.definition import Array
from covctl_cli.runs.findings import percent

_MOST_NAMED = 12  # lines in the legend
_LONGEST_WORD = 18


@dataclass(frozen=True)
class SweepPoint:
    """One case. Its cost is NaN if it has none."""

    problem: str
    values: Mapping[str, str]  # each varied key with its value, as the user wrote them
    cost: float
    solved: bool
    quantile: float | None = None  # which quantile its cost is; None is the mean


def draw_sweep(cases: Sequence[SweepPoint], file: Path) -> Path:
    """Draws into `file`, whose suffix names the format: a panel for each problem, the key with the most values along
    x (numbers before words), and a line for each choice of the other keys."""
    file = Path(file)
    check_format(file.suffix)
    file.parent.mkdir(parents=True, exist_ok=True)
    with house_style("".join(case.problem + "".join([*case.values, *case.values.values()]) for case in cases)):
        return sweep_sheet(cases).save(file)


def sweep_sheet(cases: Sequence[SweepPoint]) -> Sheet:
    if not any(case.values for case in cases):
        cases = [replace(case, problem="", values={"problem": case.problem}) for case in cases]
    keys = list(dict.fromkeys(key for case in cases for key in case.values)) or ["problem"]
    choices = {key: list(dict.fromkeys(case.values.get(key, "") for case in cases)) for key in keys}
    along = max(keys, key=lambda key: (len(choices[key]) > 1, _numbers(choices[key]) is not None, len(choices[key])))
    others = [key for key in keys if key != along and len(choices[key]) > 1]

    lines: dict[str, dict[tuple[str, ...], list[SweepPoint]]] = {}
    for case in cases:
        line = tuple(case.values.get(key, "") for key in others)
        lines.setdefault(case.problem, {}).setdefault(line, []).append(case)
    names = list(dict.fromkeys(line for by_line in lines.values() for line in by_line))
    looks = {line: _look(index, len(names)) for index, line in enumerate(names)}

    words = [shown(word, _LONGEST_WORD) for word in choices[along]] if _numbers(choices[along]) is None else []
    longest = max(map(len, words), default=0)
    upright = longest * len(words) > (50 if len(lines) == 1 else 30 if len(lines) <= 4 else 16)
    sheet = Sheet(
        min(len(lines), MOST_PANELS) or 1, titled=any(lines), extra_below=0.055 * max(longest - 2, 0) * upright
    )
    if len(lines) > MOST_PANELS:
        sheet.notes.append(f"the first {MOST_PANELS} of {len(lines)} problems")
    if others:
        for index in np.unique(np.linspace(0, len(names) - 1, _MOST_NAMED).round().astype(int)):
            label = ", ".join(f"{shown(key)} = {shown(value)}" for key, value in zip(others, names[index], strict=True))
            sheet.legend[shown(label, 66)] = Line2D([], [], **looks[names[index]])
    for panel, (problem, by_line) in zip(sheet.panels, lines.items(), strict=False):
        places = _set_across(panel, along, choices[along], upright)
        _draw_costs(sheet, panel, by_line, looks, along, places, joined=not words)
        panel.set_title(shown(problem, int(15 * sheet.panel_width)))
    return sheet


def _numbers(texts: Sequence[str]) -> Array | None:
    try:
        numbers = finite([float(text) for text in texts])
    except ValueError:
        return None
    return numbers if len(numbers) == len(texts) > 0 else None


def _look(index: int, count: int) -> Look:
    look = series_look(index) if count <= _MOST_NAMED else {"color": colormaps["viridis"](index / count)}
    return {"linewidth": 1.1, "marker": "osD"[index // 6 % 3] if count <= _MOST_NAMED else "o", "ms": 3.5, **look}


def _spans_decades(values: Array) -> bool:
    """Whether a linear axis would crowd half of the values against its start."""
    if len(values) < 2 or values.min() <= 0:
        return False
    return values.max() >= max(30 * values.min(), 5 * np.quantile(values, 0.5, method="lower"))


def _set_across(panel: Axes, key: str, choices: Sequence[str], upright: bool) -> dict[str, float]:
    """Sets the x axis, and returns each value's place on it."""
    places = _numbers(choices)
    if places is None:
        places, every = np.arange(len(choices), dtype=float), math.ceil(len(choices) / 30)
        labels = [shown(choice, _LONGEST_WORD) for choice in choices[::every]]
        set_ticks(panel.xaxis, View(-0.5, len(choices) - 0.5), shown(key, 40), places[::every], labels)
        panel.tick_params(axis="x", labelrotation=90 * upright)
    elif _spans_decades(places):
        places = np.log10(places)
        set_logarithmic(panel.xaxis, view_of([places]), shown(key, 40))
    else:
        set_linear(panel.xaxis, view_of([places]), shown(key, 40), whole=bool((places == places.round()).all()))
    return dict(zip(choices, places, strict=True))


def _draw_costs(
    sheet: Sheet,
    panel: Axes,
    lines: Mapping[tuple[str, ...], Sequence[SweepPoint]],
    looks: Mapping[tuple[str, ...], Look],
    along: str,
    places: Mapping[str, float],
    joined: bool,
) -> None:
    cases = [case for line in lines.values() for case in line]
    trusted = finite([case.cost for case in cases if case.solved])
    logarithmic = _spans_decades(trusted)
    scaled = np.log10 if logarithmic else np.asarray
    doubtful = scaled([case.cost for case in cases if not case.solved])
    view = view_of([scaled(trusted) if len(trusted) else doubtful], [doubtful] if len(set(trusted)) > 1 else [])
    view = View(view.low, view.high + 0.08 * view.span * bool(len(doubtful)))

    for name, line in lines.items():
        line = sorted(line, key=lambda case: places[case.values.get(along, "")])
        x = np.array([places[case.values.get(along, "")] for case in line])
        y, solved = scaled([case.cost for case in line]), np.array([case.solved for case in line], dtype=bool)
        look = looks[name] if joined else {**looks[name], "linestyle": "none", "ms": 5}
        panel.plot(x, view.tame(np.where(solved, y, np.nan)), **look)
        seen = (view.low <= y) & (y <= view.high)
        colour = look["color"] if len(looks) > 1 else BOUND["color"]
        for chosen, heights, marker, label in (
            (~solved & seen, y, "x", "not solved"),
            (~solved & ~seen, np.full(len(x), view.high - 0.03 * view.span), "^", "not solved, no cost in range"),
        ):
            if chosen.any():
                mark: Look = {"marker": marker, "linestyle": "none", "markerfacecolor": "none", "ms": 5.5}
                panel.plot(x[chosen], heights[chosen], color=colour, **mark)
                sheet.legend[label] = Line2D([], [], color=GREY if len(looks) > 1 else colour, **mark)
    (set_logarithmic if logarithmic else set_linear)(panel.yaxis, view, _name_of_cost(cases))


def _name_of_cost(cases: Sequence[SweepPoint]) -> str:
    shares = {case.quantile for case in cases if not math.isnan(case.cost)}
    if len(shares) > 1:
        return "cost, as each case minimises it"
    share = next(iter(shares), None)
    return "cost" if share is None else f"cost, {percent(share)} quantile"
