"""What a solve and a verification both begin with: a ledger, the numerical settings, and compiled code."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import threadpoolctl

from covctl_cli.model.compiled import Model, compile_model
from covctl_cli.native.cores import count_threads
from covctl_cli.native.kernel import load_kernels
from covctl_cli.problem.definition import Constraint, Problem
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.plant import Plant, plant_of
from covctl_cli.solver.solution import Progress, ProgressCallback

FIRST_RUN = "Compiling the solver for this machine. It takes some seconds, once; later runs use the cache."

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


def new_ledger(progress: ProgressCallback | None, threads: int | None = None) -> Ledger:
    return Ledger(progress or (lambda _: None), count_threads(threads))


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Overflow is routine here and is tested for. BLAS threads would only slow small matrices, and vary the result."""
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def model_for(problem: Problem, ledger: Ledger) -> Model:
    compiling = Progress(stage="compile", detail="deriving and compiling the model")
    with ledger.timing("compile"):
        return compile_model(problem, lambda: ledger.progress(compiling), ledger.threads)


def plant_for(problem: Problem, guards: tuple[Constraint, ...], ledger: Ledger) -> Plant:
    guarded = replace(problem, constraints=(*problem.constraints, *guards)) if guards else problem
    return plant_of(problem, model_for(guarded, ledger), guards)


def load_folders(folders: Iterable[str], ledger: Ledger) -> None:
    """Loads the kernels of these folders of the solver, and compiles them on first use."""
    compiling = Progress(stage="compile", detail=FIRST_RUN, notice=True)
    with ledger.timing("compile"):
        load_kernels((f"{__package__}.{each}" for each in folders), lambda: ledger.progress(compiling), ledger.threads)
