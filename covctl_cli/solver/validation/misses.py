"""Describes a policy's residuals and violations, in the user's own states and units."""

from collections.abc import Iterable

import numpy as np

from covctl_cli.problem.definition import Array, Problem, Target
from covctl_cli.solver.montecarlo.estimates import SampledMoments
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import RUNAWAY, Check
from covctl_cli.solver.targets import Targets

MAX_NAMED, MAX_MISSES = 4, 8
PLAIN_EXCESS = 2.0  # times the risk
NOTABLE = 0.35  # of the largest share: a state with less is not named


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def targeted_name(problem: Problem, target: Target, place: int) -> str:
    """A waypoint's outputs say when."""
    when = "" if target is problem.target else f" at t = {problem.times[target.step]:.6g}"
    return problem.outputs[target.states[place]] + when


def main_places(weights: Array) -> list[int]:
    """The places among the targeted states that carry most of `weights`."""
    order = np.argsort(-np.abs(weights))[:MAX_NAMED]
    return sorted(int(i) for i in order if abs(weights[i]) >= NOTABLE * abs(weights[order[0]]))


def widest(targets: Targets, covariance: Array) -> tuple[int, float]:
    """The target in which a whitened covariance (r, r) is widest, and its largest variance there."""
    eigenvalues = [np.linalg.eigvalsh(np.nan_to_num(covariance * targets.pattern)[b, b])[-1] for b in targets.blocks]
    return int(np.argmax(eigenvalues or [0])), float(max(eigenvalues, default=0.0))


def describe_spread(plant: Plant, number: int, covariance: Array, narrowest: bool = False) -> str:
    """The widest direction of a whitened covariance (r, r) in one of the targets, or the narrowest."""
    target, block = plant.targets.each[number], plant.targets.blocks[number]
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[block, block])
    side = 0 if narrowest else -1
    whitening, wanted = plant.targets.whitening[block, block], plant.targets.deviations[block]
    root = np.linalg.inv(whitening)
    got = np.sqrt(np.abs((root @ covariance[block, block] @ root.T).diagonal()))
    places = main_places(eigenvectors[:, side] @ whitening * wanted)
    names = [targeted_name(plant.problem, target, i) for i in places]
    if len(places) == 1:
        return (
            f"the standard deviation of {names[0]} is {got[places[0]]:.3g}, against a target of {wanted[places[0]]:.3g}"
        )
    each = "; ".join(f"{name} {got[i]:.3g} against {wanted[i]:.3g}" for name, i in zip(names, places, strict=True))
    ratio = np.sqrt(max(eigenvalues[side], 0.0))
    return f"along a combination of {listed(names)} the spread is {ratio:.3g} times the target's (deviations: {each})"


def _missed_moments(plant: Plant, number: int, check: Check, moments: SampledMoments) -> list[str]:
    target, reached, block, misses = plant.targets.each[number], check.reached[number], plant.targets.blocks[number], []
    # A spread that is far too wide also blurs the sampled mean.
    blur = reached.mean_error.sampling_error * (reached.covariance_error.value > check.tolerance)
    if target.mean is not None and reached.mean_error.value > check.tolerance + blur:
        units = plant.targets.deviations * plant.targets.units(moments.covariance.diagonal())
        off, whose = (reached.mean - target.mean) / units[block], "of its" if target.covariance is None else "target"
        misses += [
            f"the mean of {targeted_name(plant.problem, target, i)} is {reached.mean[i]:.6g}, against a target of "
            f"{target.mean[i]:.6g} ({abs(off[i]):.3g} {whose} deviations away)"
            for i in main_places(off)
        ]
    eigenvalues = np.linalg.eigvalsh(moments.each[number].covariance)
    if eigenvalues[-1] > 1 + check.tolerance:
        misses.append(describe_spread(plant, number, moments.covariance))
    if eigenvalues[0] < 1 - check.tolerance and target.match == "equal":
        misses.append(describe_spread(plant, number, moments.covariance, narrowest=True))
    return misses


def describe_misses(plant: Plant, check: Check, moments: SampledMoments) -> list[str]:
    targets = plant.targets
    if not np.isfinite(moments.error):
        return []
    if check.has_run_away:
        root = np.linalg.inv(targets.whitening)
        off = np.abs(root @ moments.mean) + np.sqrt(np.abs((root @ moments.covariance @ root.T).diagonal()))
        names = [targeted_name(plant.problem, each, i) for each in targets.each for i in range(len(each.states))]
        worst = listed(names[i] for i in main_places(off / targets.deviations))
        return [f"the paths end more than {RUNAWAY:,.0f} target deviations away in {worst}"]
    misses = [miss for number in range(len(targets.each)) for miss in _missed_moments(plant, number, check, moments)]
    misses = misses[:MAX_MISSES] + [f"{len(misses) - MAX_MISSES} more moments miss"] * (len(misses) > MAX_MISSES)
    # A policy whose mean could not be corrected had no rate corrected either, so a slight excess says nothing.
    far_off = check.mean_error.value - check.mean_error.sampling_error > check.tolerance
    return misses + [
        f"{risk.constraint} is broken at a rate of {risk.worst.value:.3g} "
        f"{'over the path' if constraint.over == 'path' else f'at t = {risk.time:.4g}'}, "
        f"against a risk of {risk.risk:g}"
        for risk, constraint in zip(check.risks, plant.problem.constraints, strict=True)
        if not risk.holds and (not far_off or risk.worst.value > PLAIN_EXCESS * risk.risk)
    ]
