"""A sheet whose parts move, as a GIF."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.typing import NDArray
from PIL import Image

from covctl_cli.plots.sheet import Sheet, whole

_FRAMES, _FRAMES_A_SECOND, _DPI = 80, 20, 125
_FIRST_PAUSE, _LAST_PAUSE = 600, 1800  # milliseconds
_COLOURS, _FLAT_COLOURS, _PALETTE_FRAMES = 128, 20, 6


@dataclass(frozen=True)
class Film:
    sheet: Sheet  # with all that stands still
    scene: Callable[[float], Sequence[Artist]]  # the animated artists, moved to a share of the film's length

    def save(self, file: Path, warnings: Sequence[str] = ()) -> Path:
        self.sheet.lay_out(warnings)
        writer = _GifWriter(fps=_FRAMES_A_SECOND)
        with whole(file) as partial:
            writer.setup(self.sheet.figure, partial, _DPI)
            for frame in range(_FRAMES + 1):
                writer.grab_frame(moving=self.scene(frame / _FRAMES))
            writer.finish()
        return file


class _GifWriter(PillowWriter):
    """Draws what stands still only once, and gives all frames one palette, so that each stores only its changes."""

    def setup(self, fig: Any, outfile: Any, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)
        fig.set_dpi(dpi)
        self._canvas = FigureCanvasAgg(fig)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(fig.bbox)
        self._pictures: list[Image.Image] = []

    def grab_frame(self, moving: Sequence[Artist] = (), **_: Any) -> None:
        self._canvas.restore_region(self._background)
        for artist in sorted(moving, key=Artist.get_zorder):
            self.fig.draw_artist(artist)
        pixels = self._canvas.buffer_rgba()
        self._pictures.append(Image.frombytes("RGBA", pixels.shape[1::-1], bytes(pixels)).convert("RGB"))

    def finish(self) -> None:
        palette = _palette(self._pictures[:: _FRAMES // (_PALETTE_FRAMES - 1)])
        first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in self._pictures)
        durations = [_FIRST_PAUSE, *[1000 // self.fps] * (len(others) - 1), _LAST_PAUSE]
        first.save(self.outfile, "GIF", save_all=True, append_images=others, duration=durations, loop=0, optimize=True)


def _palette(pictures: Sequence[Image.Image]) -> Image.Image:
    width, height = pictures[0].size
    strip = Image.new("RGB", (width, height * len(pictures)))
    for i, picture in enumerate(pictures):
        strip.paste(picture, (0, height * i))
    # Flat areas keep their colours exactly. Pillow matches only roughly, so a colour too near to one would replace it.
    colours, counts = np.unique(np.asarray(strip)[::3, ::3].reshape(-1, 3), axis=0, return_counts=True)
    palette = strip.quantize(_COLOURS - _FLAT_COLOURS, Image.Quantize.FASTOCTREE)
    kept: list[NDArray[np.int_]] = []
    for colour in [*colours[np.argsort(-counts)[:_FLAT_COLOURS]], *np.reshape(palette.getpalette() or [], (-1, 3))]:
        if all(np.abs(colour - other).max() > 6 for other in kept):
            kept.append(colour.astype(int))
    palette.putpalette(np.ravel(kept[:_COLOURS]).tolist())
    return palette
