"""Run -> figures."""

from covctl_cli.plots.figures import draw_run
from covctl_cli.plots.sweep import SweepPoint, draw_sweep

__all__ = ["SweepPoint", "draw_run", "draw_sweep"]
