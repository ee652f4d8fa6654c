"""Records the calls of kernels in small solves, and makes a few of each again: compiled, and by Python.

It is a program, since it compiles every kernel without fused multiplication, so that no rounding differs. It prints the
kernels that were never reached, and those that differ.
"""

import importlib
import json
import os
import pkgutil
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from covctl_cli import load_problem, solve, solver
from covctl_cli.model import compiled
from covctl_cli.model.python_code import python_model
from covctl_cli.native import kernel, plain, switches
from covctl_cli.native.record import Bundle, Figures
from covctl_cli.native.translation import operators
from covctl_cli.solver.matrix_free import gram
from tests.native.compiling import UNFUSED
from tests.solver.plants import CUBIC, FENCED_CART, ROUGH_MISSION, benchmark
from tests.solver.stages import linearised_solution

CALLS = 2  # of each kernel in each solve
# Python is thousands of times slower. Time only chooses the calls, and any call must agree.
QUICK, LONG = 1e-4, 5e-4  # seconds. A long call is made again only for a kernel that has had no other.
FEW = {"solver.samples": 2048, "solver.tolerance": 0.2}

call_kernel, load_model, run_as_python = kernel.Kernel.__call__, compiled.load_model, plain.run_as_python
calls, reached = {}, set()
python_parts = {}  # by the addresses of the compiled ones


class Call(NamedTuple):
    seconds: float
    arguments: tuple
    memory: dict
    before: dict


def memory_of(value, name, found):
    """Every array behind a record, by a name for it."""
    if isinstance(value, Figures):
        found[name] = np.frombuffer(value._table)
    elif isinstance(value, Bundle):
        for field in value.layout:
            memory_of(getattr(value, field), f"{name}.{field}", found)
    elif isinstance(value, np.ndarray) and value.flags.writeable:
        found[name] = value
    return found


def recorded(self, *arguments):
    kept = calls.get(self, [])
    if switches.PLAIN_PYTHON or (len(kept) == CALLS and kept[-1].seconds < QUICK):
        return call_kernel(self, *arguments)
    memory = {}
    for place, argument in enumerate(arguments):
        memory_of(argument, f"argument {place}", memory)
    before, start = {name: array.copy() for name, array in memory.items()}, time.perf_counter()
    result = call_kernel(self, *arguments)
    quickest = sorted(
        [*kept, Call(time.perf_counter() - start, arguments, memory, before)], key=lambda call: call.seconds
    )
    calls[self] = quickest[: CALLS if quickest[:CALLS][-1].seconds < QUICK else 1]
    return result


def effects(function, call, in_python):
    models = {
        name: python_parts[key] for name, array in call.before.items() if (key := array.tobytes()) in python_parts
    }
    for name, values in (call.before | (models if in_python else {})).items():
        call.memory[name][...] = values
    switches.PLAIN_PYTHON = in_python
    result = call_kernel(function, *call.arguments)
    switches.PLAIN_PYTHON = False
    for name in models:
        call.memory[name][...] = call.before[name]
    return {"the result": result or 0} | {name: array.copy() for name, array in call.memory.items()}


def differences():
    for function, kept in calls.items():
        for call in kept:
            if call.seconds > LONG and function.function in reached:
                continue
            ours, pythons = effects(function, call, False), effects(function, call, True)
            for name in ours:
                if not np.array_equal(ours[name], pythons[name], equal_nan=True):
                    yield f"{function.__name__}: {name}"


def noted(function, *arguments):
    reached.add(function)
    return run_as_python(function, *arguments)


def load_both(equations, *others):
    addresses, pattern = load_model(equations, *others)
    if addresses.tobytes() not in python_parts:
        python_parts[addresses.tobytes()] = python_model(equations)[0]
    return addresses, pattern


def without_matrices():
    """As a large problem is steered."""
    with mock.patch.multiple(gram, DENSE_ANYWAY=0, PRODUCTS=0):
        linearised_solution(load_problem(FENCED_CART, {"time.steps": 10, "top": 0.8}))


SOLVES = (
    lambda: solve(load_problem(CUBIC, FEW | {"time.steps": 6}), threads=1),
    lambda: solve(benchmark("box", FEW | {"time.steps": 7}), threads=1),
    without_matrices,
    lambda: solve(load_problem(ROUGH_MISSION, FEW | {"time.scheme": "euler"}), threads=1),
)


if __name__ == "__main__":
    # The keys do not know of the change to the translator.
    os.environ["COVCTL_CACHE_DIR"] = str(Path(os.environ["COVCTL_CACHE_DIR"], "unfused"))
    operators.BINARY = UNFUSED
    for module in pkgutil.walk_packages(solver.__path__, f"{solver.__name__}."):
        importlib.import_module(module.name)
    kernel.Kernel.__call__, compiled.load_model, plain.run_as_python = recorded, load_both, noted
    differing = []
    for run in SOLVES:
        calls.clear()
        run()
        differing += differences()
    unreached = [each.__name__ for each in kernel._kernels if each.function not in reached]
    print(json.dumps({"unreached": unreached, "differing": differing}))
