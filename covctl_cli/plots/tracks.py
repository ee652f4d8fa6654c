"""The states, controls and targeted definitions of a run over time, in one shape."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from covctl_cli.plots.definitions import output_moments, outputs_along
from covctl_cli.plots.impulses import after_jumps
from covctl_cli.plots.scales import View, finite, quartiles, view_of
from covctl_cli.plots.selection import variable_of, variables_of
from covctl_cli.plots.style import shown
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array, Target
from covctl_cli.runs.findings import deviations
from covctl_cli.solver.solution import Samples, Solution

MOST_PATHS = 24
_THIN = 0.2  # a 3σ band that is mostly narrower than this share of its panel shows too little


class Aim(NamedTuple):
    """What the target or a waypoint asks of one variable."""

    target: Target
    mean: float  # the one that was reached, if it is free
    deviation: float  # 0 if it is free

    @property
    def ends(self) -> Array:
        return self.mean + self.deviation * np.array([-3, 3])


@dataclass(frozen=True, eq=False)
class Track:
    """One variable at the N + 1 grid times. A control repeats its last value at the end."""

    label: str
    nominal: Array
    mean: Array
    deviation: Array  # standard
    paths: Array  # (paths, N + 1)
    origin: Array  # what has been taken from all of the above
    aims: tuple[Aim, ...] = ()
    after: Track | None = None  # in a run with impulses, the same just after each grid time

    @property
    def band(self) -> Array:
        return self.mean + np.outer([-3, 3], self.deviation)

    @property
    def aimed(self) -> Array:
        return finite([], *(aim.ends for aim in self.aims))

    @property
    def view(self) -> View:
        line = self.with_jumps()
        return view_of([line.nominal, self.aimed, quartiles(line.paths)], [line.band, line.paths])

    @property
    def is_thin(self) -> bool:
        """Whether there is a spread, but one that the path's own travel hides."""
        deviation = finite(self.deviation)
        return bool(deviation.any() and finite(self.nominal).size and 6 * np.median(deviation) < _THIN * self.view.span)

    def about_nominal(self) -> Track:
        origin = self.nominal
        return replace(
            self,
            label=f"Δ{self.label}",
            nominal=self.nominal - origin,
            mean=self.mean - origin,
            paths=self.paths - origin,
            origin=origin,
            aims=tuple(aim._replace(mean=aim.mean - origin[aim.target.step]) for aim in self.aims),
            after=self.after and self.after.about_nominal(),
        )

    def with_jumps(self) -> Track:
        """In a run with impulses, two values for each grid time: before the jump, and after it."""
        if self.after is None:
            return self
        after = self.after

        def woven(name: str) -> Array:
            pairs = np.stack([getattr(self, name), getattr(after, name)], axis=-1)
            return pairs.reshape(*pairs.shape[:-2], 2 * len(self.mean))

        return Track(self.label, woven("nominal"), woven("mean"), woven("deviation"), woven("paths"), woven("origin"))


def times_with_jumps(problem: Problem) -> Array:
    """The times of `Track.with_jumps`."""
    return np.repeat(problem.times, 2 if problem.impulses else 1)


def tracks_of(problem: Problem, solution: Solution, most_paths: int = MOST_PATHS) -> list[Track]:
    """In the order of `variables_of`."""
    policy, samples = solution.policy, solution.samples
    held = np.minimum(np.arange(problem.steps + 1), problem.steps - 1)
    estimate = samples.mean if samples.error_mean is None else samples.mean - samples.error_mean
    steered = policy.u_ref + np.einsum("kij,kj->ki", policy.K, (estimate - policy.x_ref)[:-1])
    # Each as the nominal, the mean and the paths.
    states = [policy.x_ref, samples.mean, samples.paths[:most_paths]]
    controls = [
        policy.saturate(policy.u_ref)[held],
        policy.saturate(steered)[held],
        samples.controls[:most_paths, held],
    ]
    tracks = _tracks(problem, samples, states, controls)
    if problem.impulses:
        jumped = [after_jumps(problem, x, u) for x, u in zip(states, controls, strict=True)]
        tracks = list(map(_with_after, tracks, _tracks(problem, samples, jumped, controls)))
    for target in problem.targets:
        for place, output in enumerate(target.states):
            track = tracks[index := variable_of(problem, output)]
            centre = track.mean[target.step] if target.mean is None else target.mean[place]
            aim = Aim(target, centre, 0.0 if target.covariance is None else deviations(target.covariance)[place])
            tracks[index] = replace(track, aims=(*track.aims, aim))
    return tracks


def _tracks(problem: Problem, samples: Samples, states: list[Array], controls: list[Array]) -> list[Track]:
    kinds = [(*states, deviations(samples.covariance)), (*controls, np.zeros_like(controls[0]))]
    if names := problem.targeted_definitions:
        mean, covariance = output_moments(problem, names, states[1], samples.covariance)
        nominal, paths = outputs_along(problem, names, states[0]), outputs_along(problem, names, states[2])
        kinds.append((nominal, mean, paths, deviations(covariance)))
    nominal, mean, paths, spread = (np.concatenate(parts, axis=-1) for parts in zip(*kinds, strict=True))
    return [
        Track(shown(name), nominal[:, i], mean[:, i], spread[:, i], paths[..., i], np.zeros(problem.steps + 1))
        for i, name in enumerate(variables_of(problem))
    ]


def _with_after(track: Track, after: Track) -> Track:
    """The spread just after a jump is not sampled, so that of the next grid time stands in."""
    jumps, later = (after.paths != track.paths).any(axis=0), np.append(track.deviation[1:], track.deviation[-1])
    return replace(track, after=replace(after, deviation=np.where(jumps, later, track.deviation)))
