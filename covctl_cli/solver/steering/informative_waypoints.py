"""Starting trajectories through an informative waypoint, a place where the sensors give far more information.

They are for a target that the estimate is too poor to meet on the usual trajectory. Steering follows the gradient of
the estimation error, and a sensor that is precise only far away contributes none. The waypoints come from a random
search.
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

SEARCH_POINTS = 8192  # drawn at random
SEARCH_RADII = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # times each state's range on the usual trajectory
SHARES_OF_BEST = (0.8, 0.4)  # the nearest point with each share of the best information becomes a waypoint
MIN_INFORMATION_RATIO = 3.0  # over the best measurement on the usual trajectory
MIDDLE = 0.35, 0.65  # of the steps: there must be time to go, and to come back


def _information(plant: Plant, P: Array, x: Array, steps: Indices) -> Array:
    """The information gain: log det of the factor by which one measurement at each x would shrink the covariance P."""
    C, std = sensors_at(plant, x, steps)
    whitened = np.nan_to_num(C / np.abs(std)[:, :, None], posinf=0.0, neginf=0.0)
    return np.nan_to_num(np.linalg.slogdet(np.eye(C.shape[1]) + whitened @ P @ whitened.mT)[1], posinf=0.0)


def _waypoints(plant: Plant, policy: Policy) -> Iterator[Target]:
    """Yields the informative waypoints, as targets on the states that the sensors depend on."""
    assert policy.filter is not None
    problem, x, P = plant.problem, policy.x_ref, np.nan_to_num(policy.filter.P[-1])
    sensed = np.intersect1d(plant.model.sensors.first[:, 1], np.arange(len(problem.states) - len(problem.uncertain)))
    random = np.random.default_rng(stream_of(problem.settings.seed, "lookouts") % 2**63)
    steps = (random.uniform(*MIDDLE, SEARCH_POINTS) * problem.steps).astype(np.int64).clip(1)
    ranges = (np.ptp(x, axis=0) + 2 * plant.first_deviations)[sensed]
    offsets, places = (
        random.uniform(-1, 1, (SEARCH_POINTS, len(sensed))) * random.choice(SEARCH_RADII, (SEARCH_POINTS, 1)),
        x[steps],
    )
    places[:, sensed] += offsets * ranges
    information, distances = _information(plant, P, places, steps), np.linalg.norm(offsets, axis=1)
    usual = _information(plant, P, x[:-1], np.arange(problem.steps)).max()
    chosen = (
        int(np.where(information >= share * information.max(), distances, np.inf).argmin()) for share in SHARES_OF_BEST
    )
    for i in dict.fromkeys(chosen):
        if information[i] > MIN_INFORMATION_RATIO * usual:
            yield Target(
                states=tuple(sensed), mean=places[i, sensed], covariance=None, match="at_most", step=int(steps[i])
            )


def informative_waypoints(
    plant: Plant, usual: NominalTrajectory, policy: Policy, ledger: Ledger
) -> list[NominalTrajectory]:
    """Returns nominal trajectories through informative waypoints, cheapest first; there may be none.

    `policy` is the best one about `usual`. The results are starts for steering, not optima of the noiseless problem.
    """
    problem, found = plant.problem, []
    for place in _waypoints(plant, policy) if policy.filter and usual.arrives and not plant.model.linear else ():
        with_waypoint = plant_of(replace(problem, waypoints=(*problem.waypoints, place)), plant.model, plant.guards)
        if not (best := find_nominal(with_waypoint, ledger.aside()).optima[0]).arrives:
            continue
        assert place.mean is not None
        where = ", ".join(
            f"{problem.states[i]} = {value:.3g}" for i, value in zip(place.states, place.mean, strict=True)
        )
        ledger.fallback("steering", Fallback.INFORMATIVE_WAYPOINT, f"by way of {where}, where the sensors tell more")
        workspace = Workspace(plant, best.trajectory.grid)
        detour = workspace.follow(workspace.reference(best.trajectory, best.K), best.trajectory.smoothing)
        # The initial weight on the covariance. With less, the first step would go straight back to `usual`.
        extra_cost = abs(detour.cost - usual.trajectory.cost)
        found.append(
            replace(
                usual, trajectory=detour, K=best.K, nu=0 * usual.nu, lagrangian=detour.cost, spread_price=extra_cost
            )
        )
    return sorted(found, key=lambda each: each.lagrangian)
