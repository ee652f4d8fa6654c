"""Ways round obstacles, by branch and bound.

A wall gives a local search no hint of where it ends. So the search begins with every obstacle removed. The first that
the trajectory enters is put back, with a branch for each side on which it can be passed, and so on, cheapest first.
"""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from covctl_cli.solver.ddp.crossings import Obstacles
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.result import OPTIONS, InitialGuess, NominalTrajectory
from covctl_cli.solver.nominal.searches import resumed, thorough_search
from covctl_cli.solver.plant import Plant

SHIFTS = 0.25 * 1.3 ** np.arange(60)  # that are tried in turn, in a state's scale
RAMP = 0.2  # of the horizon, over which a shift fades in and out
# Relative to the best way. Costlier branches are dropped, as the margins will hardly reverse the order.
MAX_EXCESS_COST = 0.25


@dataclass(frozen=True, order=True)
class _Branch:
    bound: float
    enforced: frozenset[str] = field(compare=False)
    found: NominalTrajectory = field(compare=False)


def _ways_round(obstacles: Obstacles, found: NominalTrajectory, obstacle: int) -> Iterator[tuple[str, Reference]]:
    """The trajectory with one state shifted just enough to clear the obstacle where it first enters it."""
    workspace, z = obstacles.workspace, found.trajectory.z
    inside, reference = obstacles.inside(z)[:, obstacle], workspace.reference(found.trajectory)
    first = int(inside.argmax())
    last = first + int(np.append(inside[first:], False).argmin())
    steps, ramp = np.arange(workspace.steps + 1), 1 + RAMP * workspace.steps
    bump = np.interp(steps, [max(first - 1 - ramp, 0), max(first - 1, 0.5), last + 1, last + 1 + ramp], [0, 1, 1, 0])
    for state, side in itertools.product(obstacles.states[obstacle], (1, -1)):
        for shift in side * found.scales.z[state] * SHIFTS:
            if not obstacles.inside(z, shift * bump, state)[: int(last + ramp) + 1, obstacle].any():
                x = reference.x.copy()
                x[:, state] += shift * bump
                yield f"{workspace.problem.states[state]} {shift:+.3g}", replace(reference, x=x)
                break


def detours(workspace: Workspace, guesses: list[InitialGuess], ledger: Ledger) -> list[NominalTrajectory]:
    """The feasible optima found. `workspace` has inter-sample constraints.

    The root is the first guess that arrives with the obstacles removed.
    """
    plant = workspace.plant
    labels = {inequality.label for inequality in plant.inequalities.each if inequality.intersample_steps}

    def search_with(enforced: frozenset[str], guess: InitialGuess) -> NominalTrajectory:
        relaxed: Plant = replace(plant, inequalities=plant.inequalities.without(labels - enforced))
        return thorough_search(Workspace(relaxed, workspace.grid), guess, ledger)

    roots = (search_with(frozenset(), replace(guess, name=f"{guess.name} with no obstacles")) for guess in guesses)
    branches = [_Branch(root.lagrangian, frozenset(), root) for root in itertools.islice(filter(_arrives, roots), 1)]
    clear: list[NominalTrajectory] = []
    searches = 0
    while branches and len(clear) < OPTIONS.kept and searches < OPTIONS.max_detours and not ledger.budget.spent:
        branch = heapq.heappop(branches)
        if clear and branch.bound > clear[0].lagrangian + MAX_EXCESS_COST * abs(clear[0].lagrangian):
            break
        obstacles = Obstacles(plant, branch.found.trajectory.grid)
        lifted = [label not in branch.enforced for label in obstacles.labels]
        entered = obstacles.inside(branch.found.trajectory.z) & lifted
        if not entered.any():
            whole = branch.enforced == labels  # else the removed constraints have no values yet
            found = branch.found if whole else thorough_search(workspace, resumed(workspace, branch.found), ledger)
            clear += filter(_arrives, [found])
            continue
        obstacle = int(entered[entered.any(axis=1).argmax()].argmax())
        enforced, label = branch.enforced | {obstacles.labels[obstacle]}, obstacles.labels[obstacle]
        ways = [
            InitialGuess(name=f"{way} round {label}", reference=x)
            for way, x in _ways_round(obstacles, branch.found, obstacle)
        ]
        for guess in ways or [resumed(workspace, branch.found)]:
            searches += 1
            found = search_with(enforced, guess)
            is_duplicate = any(
                b.enforced == enforced and np.isclose(b.bound, found.lagrangian, rtol=OPTIONS.same, atol=0)
                for b in branches
            )
            if found.arrives and not is_duplicate:
                heapq.heappush(branches, _Branch(found.lagrangian, enforced, found))
    return clear


def _arrives(found: NominalTrajectory) -> bool:
    return found.arrives
