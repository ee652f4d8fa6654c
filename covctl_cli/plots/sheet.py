"""A figure of equal panels under one legend.

It is laid out by arithmetic, because matplotlib's layout engines would draw everything twice. That works since
`scales` keeps tick labels short and `shown` keeps names short.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from covctl_cli.plots.style import BOUND, shown
from covctl_cli.runs.locks import discard, patiently

MOST_PANELS = 48
# In inches.
_LEFT, _RIGHT, _BELOW, _BETWEEN, _TITLE, _LINE, _BAR, _LETTER = 0.62, 0.14, 0.42, 0.2, 0.2, 0.175, 0.72, 0.064
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Date": None}},
    "pdf": {"metadata": {"CreationDate": None}},
}


class Sheet:
    """Fill `panels`, name what they show in `legend`, then `save`."""

    def __init__(
        self,
        count: int,
        *,
        aspect: float = 0.56,  # a panel's height over its width
        same_x: bool = False,  # only the lowest panel of each column labels its x axis
        titled: bool = False,
        colour_bar: bool = False,
        extra_below: float = 0.0,
    ) -> None:
        self._columns = 3 if count == 3 and aspect > 0.8 else 1 + sum(count > few for few in (1, 4, 15, 24, 40))
        self._rows = math.ceil(count / self._columns)
        self._width = 4.8 if self._columns == 1 else max(7.0, 2.0 * self._columns)
        self._cell = (self._width - _BAR * colour_bar) / self._columns
        self.panel_width = self._cell - _LEFT - _RIGHT
        self.panel_height = max(aspect * self.panel_width, 1.05)
        self._below = _BELOW + extra_below
        self._gap = (_BETWEEN if same_x else self._below + 0.06) + _TITLE * titled
        self._top = self._below + self._rows * (self.panel_height + self._gap) - self._gap
        self._head = 0.1 + _TITLE * titled

        self.figure = Figure()
        self.legend: dict[str, Artist] = {}
        self.notes: list[str] = []
        self._same_x = same_x
        self.panels = [self._add(*self._corner(i), self.panel_width, self.panel_height) for i in range(count)]

    def add_colour_bar(self, colours: ScalarMappable, name: str) -> Axis:
        """Returns the bar's axis, for its ticks."""
        height = min(self._top - self._below, 3.0) - _TITLE
        axes = self._add(self._width - _BAR + 0.02, self._top - _TITLE - height, 0.11, height)
        self.figure.colorbar(colours, cax=axes)
        axes.set_title(name)
        axes.yaxis.set_label_coords(5.0, 0.5)
        return axes.yaxis

    def widen_first(self, inches: float) -> None:
        """Of two panels, at the other's expense."""
        for panel, moved, grown in zip(self.panels, (0, inches), (inches, -inches), strict=True):
            left, bottom, width, height = panel.get_position(original=True).bounds
            panel.set_position((left + moved, bottom, width + grown, height))

    def save(self, file: Path, warnings: Sequence[str] = ()) -> Path:
        """Writes the file whole or not at all, in the format that its suffix names."""
        self.lay_out(warnings)
        format = file.suffix[1:].lower()
        with whole(file) as partial:
            self.figure.savefig(partial, format=format, **_SAVE_OPTIONS[format])
        return file

    def lay_out(self, warnings: Sequence[str] = ()) -> None:
        """Adds the legend and the notes, and sizes the figure. Once, when the panels are filled."""
        if self._same_x:
            for panel in self.panels[: -self._columns]:
                panel.set_xlabel("")
                panel.tick_params(labelbottom=False)
        for first in range(self._columns):
            column = self.panels[first :: self._columns]
            letters = max((len(label) for panel in column for label in _tick_labels(panel)), default=0)
            for panel in column:
                width = panel.get_position(original=True).width
                panel.yaxis.set_label_coords(-min(0.11 + 0.06 * letters, 0.47) / width, 0.5)
        height = self._add_legend(self.legend, self._top + self._head)
        for line in (*self.notes, *warnings):
            colour = BOUND["color"] if line in warnings else "black"
            place = self.figure.dpi_scale_trans
            self.figure.text(self._width / 2, height + 0.02, line, ha="center", color=colour, transform=place)
            height += _LINE
        self.figure.set_size_inches(self._width, height)
        for axes in self.figure.axes:
            left, bottom, wide, high = axes.get_position(original=True).bounds
            axes.set_position((left / self._width, bottom / height, wide / self._width, high / height))

    def _corner(self, index: int) -> tuple[float, float]:
        row, column = divmod(index, self._columns)
        return _LEFT + column * self._cell, self._top - self.panel_height - row * (self.panel_height + self._gap)

    def _add(self, left: float, bottom: float, width: float, height: float) -> Axes:
        """The place stays in inches until `lay_out` knows the height of the legend."""
        axes = self.figure.add_axes((left, bottom, width, height), autoscale_on=False)
        axes.xaxis.set_label_coords(0.5, -0.22 / height - (self._below - _BELOW) / height)
        return axes

    def _add_legend(self, entries: Mapping[str, Artist], bottom: float) -> float:
        """Returns the height at which the legend ends."""
        if not entries:
            return bottom
        widths = [0.42 + _LETTER * len(label) for label in entries]
        for rows in range(1, len(entries) + 1):
            if sum(max(widths[i : i + rows]) for i in range(0, len(widths), rows)) <= self._width:
                break
        self.figure.legend(
            list(entries.values()),
            # An invisible first letter, or matplotlib may drop a name that starts with an underscore.
            [f"\u200b{label}" if label.startswith("_") else label for label in entries],
            loc="lower center",
            bbox_to_anchor=(self._width / 2, bottom),
            bbox_transform=self.figure.dpi_scale_trans,
            ncols=math.ceil(len(entries) / rows),
            borderaxespad=0,
            borderpad=0,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        return bottom + rows * _LINE + 0.02


@contextmanager
def whole(file: Path) -> Iterator[Path]:
    """A hidden name to write to, which becomes `file` if that succeeds."""
    partial = file.with_name(f".{file.name}.{os.getpid()}")
    try:
        yield partial
        patiently(partial.replace, file)
    finally:
        discard(partial)


def _tick_labels(panel: Axes) -> list[str]:
    return panel.yaxis.get_major_formatter().format_ticks(list(panel.get_yticks()))


def check_format(format: str) -> str:
    name = format.lower().removeprefix(".")
    if name not in _SAVE_OPTIONS:
        raise ValueError(f"Figures cannot be saved as '{shown(format)}'. Choose one of {', '.join(_SAVE_OPTIONS)}.")
    return name
