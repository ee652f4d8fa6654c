"""A model whose frame is larger than a thread's stack."""

import subprocess
import sys
import threading
from pathlib import Path

import pytest

from covctl_cli.native import stack

# A real model with such a frame takes a minute to compile. So each part of a small one is given 2 MB to write to.
ON_SMALL_THREADS = """
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from covctl_cli.model.compiled import compile_model, outputs_at
from covctl_cli.native.translation import emitter
from tests.model.models import problem_with
from tests.native.compiling import module_from

text = emitter.Emitter.text

def with_large_frame(self, own, parameters):
    if self.function == "part":
        self._slots += ["%large = alloca [2000000 x i8]"]
        for i in range(0, 2000000, 4000):
            self._slots += [f"%at{i} = getelementptr i8, ptr %large, i64 {i}", f"store volatile i8 1, ptr %at{i}"]
    return text(self, own, parameters)

emitter.Emitter.text = with_large_frame
KERNEL = '''
from covctl_cli.model.compiled import Model, evaluate
class Points(Record):
    z: Matrix
    out: Matrix
@kernel
def drift(model: Model, points: Points) -> float:
    evaluate(model, 0, points.z, points.out, 1)
    return points.out[0, 0]
'''
module, problem = module_from(KERNEL, Path(sys.argv[1])), problem_with({"x": "u - 2*x"})

def drifts(_):
    model = compile_model(problem)
    points = module.Points(z=np.ones((model.inputs, 4)), out=np.zeros((model.most_outputs, 4)))
    return module.drift(model, points), float(outputs_at(model, 0, np.ones((1, 2)), 0.0)[0, 0])

threading.stack_size(256 * 1024)
with ThreadPoolExecutor(2) as pool:
    print(*pool.map(drifts, range(2)), drifts(0), threading.stack_size())
"""


def test_it_is_built_and_run_from_a_pools_small_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(tmp_path / "cache"))
    command = [sys.executable, "-c", ON_SMALL_THREADS, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "(-1.0, -1.0) " * 3 + "262144"), done.stderr


def test_a_call_that_fits_stays_on_its_thread_and_one_that_does_not_leaves_it(monkeypatch):
    monkeypatch.setattr(stack, "_largest_model", 0)
    assert stack.with_room(1000, threading.get_ident) == threading.get_ident()
    monkeypatch.setattr(stack._this_thread, "room", stack.MB)
    assert stack.with_room(2 * stack.MB, threading.get_ident) != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        stack.with_room(2 * stack.MB, divmod, 1, 0)


def test_a_stack_that_the_system_will_not_give_is_a_clear_error(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(stack._this_thread, "room", 0)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(OSError, match=r"needs [\d,]+ KB of stack, and this system will not start a thread"):
        stack.with_room(stack.MB, print)
    assert threading.stack_size() == 0
