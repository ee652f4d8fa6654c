"""Run -> figures."""

from covctl_cli.plots.figures import animate_run, draw_run
from covctl_cli.plots.sweep import SweepPoint, draw_sweep

__all__ = ["SweepPoint", "animate_run", "draw_run", "draw_sweep"]
