"""Solves every shipped problem, and draws gallery.md and the README's animation: python docs/draw_gallery.py"""

from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

import covctl_cli as covctl

DOCS = Path(__file__).parent
ANIMATED = "light_dark"  # as gallery/steering.gif
WIDEST = 1000  # pixels
INTRODUCTION = """\
# Gallery

Each of these is solved with no options. `covctl init NAME` writes its file, and [plots](plots.md) explains the figures.
`python docs/draw_gallery.py` makes this page.
"""


def draw(run: covctl.Run, picture: Path) -> None:
    """The cost if its quantile is minimised, the phase plane where it tells the story, or the states over time."""
    problem = run.problem
    flat = len(problem.states) - len(problem.uncertain) == 2 or problem.constraints or problem.waypoints
    figure = "cost" if problem.cost_quantile else "phase" if flat else "states"
    with TemporaryDirectory() as scratch:
        covctl.plot(run, scratch)
        with Image.open(Path(scratch, f"{figure}.png")) as drawn:
            image = drawn.convert("RGB")
    image.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.FASTOCTREE).save(picture, optimize=True)


def entry(file: Path) -> str:
    run = covctl.solve(file)
    if not run.solved:
        raise SystemExit(f"{file.name}: {run.message}")
    draw(run, DOCS / "gallery" / f"{file.stem}.png")
    if file.stem == ANIMATED:
        covctl.plot(run, DOCS / "gallery", animate=True)
    comment = takewhile(lambda line: line.startswith("#"), file.read_text("utf-8").splitlines())
    description = "\n".join(line.lstrip("# ") for line in comment)
    return f"## [{file.stem}](../problems/{file.name})\n\n{description}\n\n![{file.stem}](gallery/{file.stem}.png)\n"


if __name__ == "__main__":
    (DOCS / "gallery").mkdir(exist_ok=True)
    entries = map(entry, sorted((DOCS.parent / "problems").glob("*.yaml")))
    (DOCS / "gallery.md").write_text("\n".join([INTRODUCTION, *entries]), "utf-8")
