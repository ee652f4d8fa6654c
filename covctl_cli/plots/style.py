"""The look of every figure, and the rule that a user's text is drawn as it is."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager

from covctl_cli.problem import printable

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#555555"
TIME_COLOURS = "viridis"

Look = dict[str, Any]
NOMINAL: Look = {"color": RED, "linewidth": 1.1, "linestyle": (0, (4, 2)), "zorder": 5}
MEAN: Look = {"color": BLUE, "linewidth": 1.4, "zorder": 4}
PATHS: Look = {"color": GREY, "linewidth": 0.4, "alpha": 0.45, "zorder": 3}
BAND: Look = {"facecolor": SKY, "linewidth": 0, "alpha": 0.35, "zorder": 2}
TARGET: Look = {"color": "black", "linewidth": 1.1, "zorder": 6}
ERROR: Look = {"color": ORANGE, "linewidth": 1.4, "zorder": 4}
BELIEF: Look = {"color": "black", "linewidth": 1.0, "linestyle": (0, (3, 2)), "zorder": 5}
BARS: Look = {"fill": True, "color": GREY, "alpha": 0.35, "linewidth": 0}
BOUND: Look = {"color": "#a31621", "linewidth": 1.0, "zorder": 2.5}
FORBIDDEN, HATCHING = "#a3162126", "#dba6aa"

_FONT = "DejaVu Sans"  # comes with matplotlib, and has Greek and Cyrillic
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    **{f"{axis}tick.labelsize": 7 for axis in "xy"},
    **{f"{axis}tick.major.{key}": value for axis in "xy" for key, value in (("size", 2.5), ("width", 0.6), ("pad", 2))},
    "axes.titley": 1.0,  # a fixed place spares matplotlib a search
    "legend.frameon": False,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "covctl",  # the same run gives the same file
    "savefig.dpi": 200,
}
_drawing = threading.RLock()  # matplotlib's settings belong to the process


@contextmanager
def house_style(text: str) -> Iterator[None]:
    """Sets the caller's matplotlib settings aside while figures that show `text` are drawn, and puts them back."""
    with _drawing, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # no font here has it, so it is drawn as a box
        with matplotlib.style.context(["default", {**_SETTINGS, "font.family": _fonts_for(text)}]):
            yield


def shown(text: str, longest: int = 22) -> str:
    """A user's text on one line, cut in the middle if it is too long, since names tend to differ at their ends."""
    line = printable(" ".join(text.split()))
    return line if len(line) <= longest else f"{line[: longest // 2]}…{line[-((longest - 1) // 2) :]}"


def series_look(index: int) -> Look:
    colours = (BLUE, ORANGE, GREEN, RED, PURPLE, "black")
    dashes = ("-", (0, (4, 1.5)), (0, (1, 1)))
    return {"color": colours[index % 6], "linestyle": dashes[index // 6 % 3], "linewidth": 1.1}


def _fonts_for(text: str) -> list[str]:
    """The usual font, then installed ones that have the letters that it lacks."""
    missing = {ord(letter) for letter in text if not letter.isascii()}
    fonts = [_FONT]
    if missing:
        missing -= font_manager.get_font(font_manager.findfont(_FONT)).get_charmap().keys()
    for entry in font_manager.fontManager.ttflist:
        if not missing:
            break
        if entry.style == "normal" and entry.weight == 400 and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):  # the list of fonts may be older than the disk
                if found := missing & font_manager.get_font(entry.fname).get_charmap().keys():
                    fonts.append(entry.name)
                    missing -= found
    return fonts
