"""The solver's stages one at a time, and what its log says."""

import numpy as np

from covctl_cli.model.compiled import compile_model
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.stage import find_nominal
from covctl_cli.solver.plant import plant_of
from covctl_cli.solver.steering.stage import steer


def quiet_ledger():
    return Ledger(lambda _: None, threads=1)


def compiled(problem):
    return plant_of(problem, compile_model(problem))


def nominal_of(problem):
    with np.errstate(all="ignore"):
        return find_nominal(compiled(problem), quiet_ledger())


def linearised_solution(problem):
    nominal = nominal_of(problem)
    with np.errstate(all="ignore"):
        return steer(nominal.plant, nominal.optima[0], quiet_ledger())


def fallbacks(source):
    """Of a run, or in a ledger."""
    log = source.log if isinstance(source, Ledger) else source.solution.log
    return [entry.name for entry in log if entry.event == "fallback"]


def stops(run, stage):
    return [entry.name for entry in run.solution.log if entry.event == "stop" and entry.stage == stage]


def notes(run):
    return [entry.name for entry in run.solution.log if entry.event == "note"]
