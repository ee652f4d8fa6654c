"""Runs either search from a guess, and writes how it ended in the log."""

from dataclasses import replace

from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.exploration import explore
from covctl_cli.solver.nominal.interior_point import converge
from covctl_cli.solver.nominal.result import InitialGuess, NominalTrajectory


def _logged(found: NominalTrajectory, method: str, ledger: Ledger) -> NominalTrajectory:
    ledger.counts["path_steps"] += found.steps
    figures = f"cost {found.lagrangian:.6g}, infeasibility {found.infeasibility:.2g}, {found.steps} steps"
    ledger.note("nominal", method, f"from {found.start}: {found.stop}, {figures}")
    return found


def quick_search(workspace: Workspace, guess: InitialGuess, ledger: Ledger) -> NominalTrajectory:
    return _logged(explore(workspace, guess, ledger), "single shooting", ledger)


def thorough_search(workspace: Workspace, guess: InitialGuess, ledger: Ledger) -> NominalTrajectory:
    return _logged(converge(workspace, guess, ledger), "multiple shooting", ledger)


def resumed(workspace: Workspace, found: NominalTrajectory) -> InitialGuess:
    """A guess that continues from the end of a search, which may have had another grid or other constraints."""
    reference = workspace.reference(found.trajectory, found.K)
    guess = InitialGuess(name=found.start, reference=reference.on_steps(workspace.steps), near_optimum=found.converged)
    if found.arrives:
        guess = replace(guess, penalty=found.penalty, lam=found.lam, costate=found.trajectory.costate)
    return replace(guess, trajectory=found.trajectory) if len(reference.u) == workspace.steps else guess
