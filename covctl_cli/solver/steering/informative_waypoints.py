"""Trajectories by way of a place where the sensors tell far more, for a target that cannot be known on the usual one.

Steering follows the slope of the error in the path, and a sensor that is sharp only far away gives it none.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array, Target
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.estimation.steps import sensors_at
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.sampler import stream_of
from covctl_cli.solver.nominal.result import NominalTrajectory
from covctl_cli.solver.nominal.stage import find_nominal
from covctl_cli.solver.plant import Plant, plant_of
from covctl_cli.solver.solution import Policy

PLACES = 8192  # that are tried
REACHES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # times each state's range on the usual trajectory
SHARES_OF_BEST = (0.8, 0.4)  # the nearest place that tells this much becomes a lookout
FAR_MORE = 3.0  # times what any reading on the usual trajectory tells
MIDDLE = 0.35, 0.65  # of the steps: there must be time to go, and to come back


def _information(plant: Plant, P: Array, x: Array, steps: Indices) -> Array:
    """log det of the factor by which one reading at each x would shrink the error P."""
    C, std = sensors_at(plant, x, steps)
    whitened = np.nan_to_num(C / np.abs(std)[:, :, None], posinf=0.0, neginf=0.0)
    return np.nan_to_num(np.linalg.slogdet(np.eye(C.shape[1]) + whitened @ P @ whitened.mT)[1], posinf=0.0)


def _places(plant: Plant, policy: Policy) -> Iterator[Target]:
    """As waypoints, on the states that the sensors depend on."""
    assert policy.filter is not None
    problem, x, P = plant.problem, policy.x_ref, np.nan_to_num(policy.filter.P[-1])
    seen = np.intersect1d(plant.model.sensors.first[:, 1], np.arange(len(problem.states) - len(problem.uncertain)))
    random = np.random.default_rng(stream_of(problem.settings.seed, "lookouts") % 2**63)
    steps = (random.uniform(*MIDDLE, PLACES) * problem.steps).astype(np.int64).clip(1)
    ranges = (np.ptp(x, axis=0) + 2 * plant.first_deviations)[seen]
    offsets, places = random.uniform(-1, 1, (PLACES, len(seen))) * random.choice(REACHES, (PLACES, 1)), x[steps]
    places[:, seen] += offsets * ranges
    told, distances = _information(plant, P, places, steps), np.linalg.norm(offsets, axis=1)
    usual = _information(plant, P, x[:-1], np.arange(problem.steps)).max()
    chosen = (int(np.where(told >= share * told.max(), distances, np.inf).argmin()) for share in SHARES_OF_BEST)
    for i in dict.fromkeys(chosen):
        if told[i] > FAR_MORE * usual:
            yield Target(states=tuple(seen), mean=places[i, seen], covariance=None, match="at_most", step=int(steps[i]))


def informative_waypoints(
    plant: Plant, usual: NominalTrajectory, policy: Policy, ledger: Ledger
) -> list[NominalTrajectory]:
    """`policy` is the best about `usual`. They are no optima of the noiseless problem, but starts for steering."""
    problem, found = plant.problem, []
    for place in _places(plant, policy) if policy.filter and usual.arrives and not plant.model.linear else ():
        by_way_of = plant_of(replace(problem, waypoints=(*problem.waypoints, place)), plant.model, plant.guards)
        if not (best := find_nominal(by_way_of, ledger.aside()).optima[0]).arrives:
            continue
        assert place.mean is not None
        where = ", ".join(
            f"{problem.states[i]} = {value:.3g}" for i, value in zip(place.states, place.mean, strict=True)
        )
        ledger.fallback("steering", Fallback.INFORMATIVE_WAYPOINT, f"by way of {where}, where the sensors tell more")
        workspace = Workspace(plant, best.trajectory.grid)
        way = workspace.follow(workspace.reference(best.trajectory, best.K), best.trajectory.smoothing)
        price = abs(way.cost - usual.trajectory.cost)  # at a lower one, the first step would go straight back
        found.append(replace(usual, trajectory=way, K=best.K, nu=0 * usual.nu, lagrangian=way.cost, spread_price=price))
    return sorted(found, key=lambda each: each.lagrangian)
