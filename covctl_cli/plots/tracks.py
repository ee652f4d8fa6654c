"""The states and controls of a run over time, in one shape."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.plots.scales import View, finite, quartiles, view_of
from covctl_cli.plots.style import shown
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.solver.solution import Solution

MOST_PATHS = 24
_THIN = 0.2  # a 3σ band that is mostly narrower than this share of its panel shows too little


@dataclass(frozen=True, eq=False)
class Track:
    """One state or control at the N + 1 grid times. A control repeats its last value at the end."""

    label: str
    nominal: Array
    mean: Array
    deviation: Array  # standard
    paths: Array  # (paths, N + 1)
    target: Array  # its mean less and plus 3σ, or NaN
    origin: Array  # what has been taken from all of the above

    @property
    def band(self) -> Array:
        return self.mean + np.outer([-3, 3], self.deviation)

    @property
    def view(self) -> View:
        return view_of([self.nominal, self.target, quartiles(self.paths)], [self.band, self.paths])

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
            target=self.target - origin[-1],
            origin=origin,
        )


def tracks_of(problem: Problem, solution: Solution) -> list[Track]:
    """The states, then the controls."""
    policy, samples, target = solution.policy, solution.samples, problem.target
    zero = np.zeros(problem.steps + 1)
    targets = np.full((len(problem.states), 2), np.nan)
    targets[list(target.states)] = target.mean[:, None] + np.outer(np.sqrt(np.diag(target.covariance)), [-3, 3])
    deviations = np.sqrt(np.maximum(np.diagonal(samples.covariance, axis1=1, axis2=2), 0))
    paths = samples.paths[:MOST_PATHS]
    tracks = [
        Track(shown(name), policy.x_ref[:, i], samples.mean[:, i], deviations[:, i], paths[..., i], targets[i], zero)
        for i, name in enumerate(problem.states)
    ]

    held = np.minimum(np.arange(problem.steps + 1), problem.steps - 1)
    nominal = np.clip(policy.u_ref, policy.lower, policy.upper)[held]
    mean = policy.u_ref + np.einsum("kij,kj->ki", policy.K, (samples.mean - policy.x_ref)[:-1])
    mean = np.clip(mean, policy.lower, policy.upper)[held]
    paths = samples.controls[:MOST_PATHS, held]
    return tracks + [
        Track(shown(name), nominal[:, j], mean[:, j], zero, paths[..., j], np.full(2, np.nan), zero)
        for j, name in enumerate(problem.controls)
    ]
