"""All the figures of a run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from covctl_cli.plots.convergence import draw_convergence
from covctl_cli.plots.gains import draw_gains
from covctl_cli.plots.over_time import draw_controls, draw_deviations, draw_states
from covctl_cli.plots.phase import draw_phase
from covctl_cli.plots.rates import draw_risks, draw_saturation
from covctl_cli.plots.selection import Selection, select
from covctl_cli.plots.sheet import Sheet, check_format
from covctl_cli.plots.style import house_style
from covctl_cli.plots.terminal import draw_terminal
from covctl_cli.plots.tracks import tracks_of
from covctl_cli.problem import Problem
from covctl_cli.solver.solution import Solution

if TYPE_CHECKING:
    from covctl_cli.runs.run import Run


def draw_run(run: Run, folder: Path, *, format: str = "png", states: Sequence[str] | None = None) -> list[Path]:
    """Draws the run's figures into `folder`, and returns their files.

    The first two of `states` span the phase plane; three or more also limit the other figures to those states.
    Raises ValueError, before it writes anything, for an unknown format or state.
    """
    problem, solution = run.problem, run.solution
    format, selection = check_format(format), select(problem, states)
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    warnings = _warnings(solution)
    with house_style("".join([*problem.states, *problem.controls, *(c.text for c in problem.constraints)])):
        sheets = sheets_of(problem, solution, selection)
        return [sheet.save(folder / f"{name}.{format}", warnings) for name, sheet in sheets]


def sheets_of(problem: Problem, solution: Solution, selection: Selection) -> Iterator[tuple[str, Sheet]]:
    tracks, samples = tracks_of(problem, solution), solution.samples
    states = {index: tracks[index] for index in selection.states}
    yield "states", draw_states(problem, states)
    if any(track.is_thin for track in states.values()):
        yield "deviations", draw_deviations(problem, states)
    yield "controls", draw_controls(problem, {i: tracks[i] for i in range(len(problem.states), len(tracks))})
    yield "phase", draw_phase(problem, solution, tracks, selection.plane)
    yield "terminal", draw_terminal(problem, samples, tracks, selection)
    yield "gains", draw_gains(problem, solution.policy.K, states)
    yield "convergence", draw_convergence(solution.history, problem.settings.tolerance)
    if problem.constraints:
        yield "risks", draw_risks(problem, samples.violation, solution.check)
    if np.isfinite([problem.lower, problem.upper]).any():
        yield "saturation", draw_saturation(problem, samples.saturation)


def _warnings(solution: Solution) -> list[str]:
    """A figure travels without its run folder, so it must not pass for a success."""
    if solution.status == "solved":
        return []
    check = solution.check
    lost = f" ({check.diverged:,} of {check.samples:,} paths diverged)" if check.diverged else ""
    return [f"Not solved: {solution.status.replace('_', ' ')}{lost}"]
