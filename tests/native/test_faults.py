"""A kernel's call: its arguments, and the errors that it raises."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from covctl_cli.native import switches
from tests.native.compiling import module_from, outcome

SOURCE = """
class Steps(Record):
    done: Vector

class Other(Record):
    count: int

def share(a, b):
    return a // b

@kernel
def inner(a: int, b: int) -> int:
    return share(a, b)

@kernel
def outer(steps: Steps, a: int, b: int = 2) -> int:
    steps.done[0] = 1.0
    result = inner(a, b)
    steps.done[1] = 1.0
    return result
"""


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    return module_from(SOURCE, tmp_path_factory.mktemp("faults"))


def test_a_division_by_zero_raises_through_every_caller_and_stops_them(module):
    steps = module.Steps(done=np.zeros(2))
    with pytest.raises(ZeroDivisionError, match="by zero in share, while running the kernel outer"):
        module.outer(steps, 7, 0)
    assert steps.done.tolist() == [1.0, 0.0]
    assert module.outer(steps, 7, -2) == -4


def test_one_threads_fault_is_not_anothers(module):
    together = threading.Barrier(2)

    def outcomes(b):
        together.wait()
        return {outcome(module.inner, 7, b) for _ in range(20_000)}

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(outcomes, (0, 2))) == [{ZeroDivisionError}, {3}]


def test_arguments_are_matched_as_in_python(module):
    steps = module.Steps(done=np.zeros(2))
    assert (module.outer(steps, b=3, a=7), module.outer(steps, 7)) == (2, 3)
    with pytest.raises(TypeError, match="too many"):
        module.inner(1, 2, 3)


def test_the_modes_for_debugging_refuse_another_record_and_a_long_int(module, monkeypatch):
    monkeypatch.setattr(switches, "PLAIN_PYTHON", True)
    with pytest.raises(TypeError, match=r"outer cannot take .*Other.* as its steps"):
        module.outer(module.Other(count=1), 1, 1)
    with pytest.raises(TypeError, match="as its b"):
        module.inner(1, 2**63)
