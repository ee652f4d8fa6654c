"""All the figures of a run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from covctl_cli.plots.animation import film_of
from covctl_cli.plots.controls import draw_controls
from covctl_cli.plots.convergence import draw_convergence
from covctl_cli.plots.cost import draw_cost
from covctl_cli.plots.estimation import draw_estimation, draw_estimation_errors
from covctl_cli.plots.gains import draw_gains
from covctl_cli.plots.over_time import draw_deviations, draw_states
from covctl_cli.plots.phase import draw_phase
from covctl_cli.plots.rates import draw_risks, draw_saturation
from covctl_cli.plots.selection import Selection, select, variables_of
from covctl_cli.plots.sheet import Sheet, check_format
from covctl_cli.plots.style import house_style, shown
from covctl_cli.plots.terminal import draw_terminal, draw_waypoints
from covctl_cli.plots.tracks import tracks_of
from covctl_cli.problem import Problem
from covctl_cli.runs.findings import actuators_of, lost_track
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
    warnings = _warnings(problem, solution)
    with house_style(_texts(problem)):
        sheets = sheets_of(problem, solution, selection)
        return [sheet.save(folder / f"{name}.{format}", warnings) for name, sheet in sheets]


def animate_run(run: Run, folder: Path, *, states: Sequence[str] | None = None) -> Path:
    """Draws steering.gif into `folder`, in the phase plane that `draw_run` would choose."""
    problem, solution = run.problem, run.solution
    plane = select(problem, states).plane
    Path(folder).mkdir(parents=True, exist_ok=True)
    with house_style(_texts(problem)):
        return film_of(problem, solution, plane).save(Path(folder, "steering.gif"), _warnings(problem, solution))


def _texts(problem: Problem) -> str:
    texts = [*variables_of(problem), *(c.text for c in problem.constraints), *(n.label for n in problem.norm_limits)]
    return "".join(texts)


def sheets_of(problem: Problem, solution: Solution, selection: Selection) -> Iterator[tuple[str, Sheet]]:
    tracks, samples = tracks_of(problem, solution), solution.samples
    states = {index: tracks[index] for index in selection.states}
    yield "states", draw_states(problem, states)
    if any(track.is_thin for track in states.values()):
        yield "deviations", draw_deviations(problem, states)
    yield "controls", draw_controls(problem, tracks)
    yield "phase", draw_phase(problem, solution, tracks, selection.plane)
    yield "terminal", draw_terminal(problem, solution, selection)
    if problem.waypoints:
        yield "waypoints", draw_waypoints(problem, solution, selection)
    estimated = [index for index in states if index < len(problem.states)] or list(range(len(problem.states)))
    yield "gains", draw_gains(problem, solution.policy.K, {index: tracks[index] for index in estimated})
    if (estimator := solution.policy.filter) is not None:
        if samples.error_mean is not None and samples.error_covariance is not None:
            yield "estimation", draw_estimation(problem, samples, estimator.P, estimated)
        if samples.errors is not None:
            yield "estimation_errors", draw_estimation_errors(problem, samples.errors, estimator.P, estimated)
    if samples.costs is not None:
        yield "cost", draw_cost(problem, samples.costs, solution.check)
    yield "convergence", draw_convergence(solution.history, problem.settings.tolerance, targeted=bool(problem.targets))
    if problem.constraints:
        yield "risks", draw_risks(problem, samples.violation, solution.check)
    if actuators_of(problem):
        yield "saturation", draw_saturation(problem, samples.saturation)


def _warnings(problem: Problem, solution: Solution) -> list[str]:
    """A figure travels without its run folder, so it must not pass for a success."""
    check, warnings = solution.check, []
    if check.tracking and lost_track(problem, check):
        warnings.append(f"The filter loses track of {shown(problem.states[check.tracking.worst_state])}")
    if solution.status != "solved":
        lost = f" ({check.diverged:,} of {check.samples:,} paths diverged)" if check.diverged else ""
        warnings.append(f"Not solved: {solution.status.replace('_', ' ')}{lost}")
    return warnings
