"""Failures that lie with the sensors: a target tighter than what can be known, and a filter that loses track."""

import numpy as np

from covctl_cli.problem.definition import Problem
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop
from covctl_cli.solver.solution import Check
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.validation.misses import describe_spread, listed, main_places, widest
from covctl_cli.solver.validation.noise_floor import last_noise

NEARLY_ALL = 0.9  # of the target's variance. With more estimation error, the gains would have to remove all the rest.


def describe_unknowable(solution: SubproblemSolution) -> str | None:
    plant, policy = solution.subproblem.plant, solution.policy
    if policy.filter is None or not np.isfinite(policy.filter.P).all():
        return None
    loop = LinearLoop(plant, solution.iterate.trajectory.grid, policy)
    floor = last_noise(loop.workspace, P=policy.filter.P)
    number, variance = widest(plant.targets, floor)
    if variance <= NEARLY_ALL:
        return None
    problem, block = plant.problem, plant.targets.blocks[number]
    direction = np.linalg.eigh(floor[block, block])[1][:, -1] @ loop.workspace.target_jacobian()[block]
    start, noise, readings = loop.error_sources(direction, plant.targets.each[number].step)
    sources = [
        *(
            (f"the uncertainty of {name}", f"narrow {name}, or add a sensor that reveals it")
            if name in problem.uncertain
            else (f"the first error in {name}", f"add a sensor that sees {name}, or lower its initial.error_std")
            for name in problem.states
        ),
        ("the plant's noise", "reduce the noise, or read the sensors later and more often"),
        *(
            (f"the noise of {each.name}", f"make {each.name} more precise, or read it more often")
            for each in problem.sensors
        ),
    ]
    shares = np.concatenate((start, [noise], readings))
    main = sorted(main_places(shares), key=lambda i: -shares[i])
    causes = listed(f"{sources[i][0]} ({shares[i] / shares.sum():.0%})" for i in main)
    where = "The" if plant.model.linear else "On the best path found, the"
    verdict = "tighter than" if variance > 1 else "nearly as tight as"
    return (
        f"{where} target is {verdict} what the sensors can know: even under perfect control, "
        f"{describe_spread(plant, number, floor)}. That comes from {causes}. "
        f"Widen the target; or {'; or '.join(sources[i][1] for i in main)}."
    )


def describe_lost_track(problem: Problem, check: Check) -> str | None:
    if (tracking := check.tracking) is None or not tracking.is_lost:
        return None
    times = f"{tracking.worst_ratio:.3g} times" if tracking.worst_ratio < 1e3 else "over a thousand times"
    return (
        f"The filter loses track: near t = {tracking.worst_time:.4g} its error in "
        f"{problem.states[tracking.worst_state]} is {times} what it believes. Its gains hold only near the planned "
        "path. Lower the initial error or the parameters' deviations, read the sensors earlier or more often, or add "
        "one that tells the states apart."
    )
