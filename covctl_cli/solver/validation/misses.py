"""What a policy missed, and by how much, in the user's own states and units."""

from collections.abc import Iterable

import numpy as np

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.montecarlo.estimates import SampledMoments
from covctl_cli.solver.plant import whitened
from covctl_cli.solver.solution import RUNAWAY, Check

MOST_NAMED = 4
PLAIN_EXCESS = 2.0  # times the risk
NOTABLE = 0.35  # of the largest share: a state with less is not named


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def targeted_name(problem: Problem, place: int) -> str:
    return problem.states[problem.target.states[place]]


def main_places(weights: Array) -> list[int]:
    """The places among the targeted states that carry most of `weights`."""
    order = np.argsort(-np.abs(weights))[:MOST_NAMED]
    return sorted(int(i) for i in order if abs(weights[i]) >= NOTABLE * abs(weights[order[0]]))


def describe_spread(problem: Problem, covariance: Array, narrowest: bool = False) -> str:
    """The widest direction of a whitened covariance, or the narrowest."""
    levels, axes = np.linalg.eigh(covariance)
    side, whitening = 0 if narrowest else -1, whitened(problem.target, len(problem.states)).W[:, problem.target.states]
    wanted, root = np.sqrt(problem.target.covariance.diagonal()), np.linalg.inv(whitening)
    got = np.sqrt(np.abs((root @ covariance @ root.T).diagonal()))
    places = main_places(axes[:, side] @ whitening * wanted)
    names = [targeted_name(problem, i) for i in places]
    if len(places) == 1:
        return (
            f"the standard deviation of {names[0]} is {got[places[0]]:.3g}, against a target of {wanted[places[0]]:.3g}"
        )
    each = "; ".join(f"{name} {got[i]:.3g} against {wanted[i]:.3g}" for name, i in zip(names, places, strict=True))
    ratio = np.sqrt(max(levels[side], 0.0))
    return f"along a combination of {listed(names)} the spread is {ratio:.3g} times the target's (deviations: {each})"


def describe_misses(problem: Problem, check: Check, moments: SampledMoments) -> list[str]:
    target, misses = problem.target, []
    if not np.isfinite(moments.error):
        return []
    if check.has_run_away:
        off = np.abs(check.mean - target.mean) + np.sqrt(np.abs(check.covariance.diagonal()))
        names = [targeted_name(problem, i) for i in main_places(off / np.sqrt(target.covariance.diagonal()))]
        return [f"the paths end more than {RUNAWAY:,.0f} target deviations away in {listed(names)}"]
    # A spread that is far too wide also blurs the sampled mean.
    blur = check.mean_error.sampling_error * (check.covariance_error.value > check.tolerance)
    if check.mean_error.value > check.tolerance + blur:
        off = (check.mean - target.mean) / np.sqrt(target.covariance.diagonal())
        misses += [
            f"the mean of {targeted_name(problem, i)} is {check.mean[i]:.6g}, against a target of "
            f"{target.mean[i]:.6g} ({abs(off[i]):.3g} target deviations away)"
            for i in main_places(off)
        ]
    levels = np.linalg.eigvalsh(moments.covariance)
    if levels[-1] > 1 + check.tolerance:
        misses.append(describe_spread(problem, moments.covariance))
    if levels[0] < 1 - check.tolerance and target.match == "equal":
        misses.append(describe_spread(problem, moments.covariance, narrowest=True))
    # A policy that is far from its target was never corrected, so a slight excess of a rate says nothing.
    far_off = check.mean_error.value > 1
    return misses + [
        f"{risk.constraint} is broken at a rate of {risk.worst.value:.3g} at t = {risk.time:.4g}, "
        f"against a risk of {risk.risk:g}"
        for risk in check.risks
        if not risk.holds and (not far_off or risk.worst.value > PLAIN_EXCESS * risk.risk)
    ]
