"""When a model is compiled again, and when it is not."""

import functools
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

from covctl_cli.model import compiled
from covctl_cli.model.parts import CONSTRAINTS, DYNAMICS
from covctl_cli.native import cache, loader
from covctl_cli.native.kernel import load_kernels, run_compiler
from covctl_cli.problem import with_overrides
from covctl_cli.solver.entry import solve
from tests.model.models import outputs_at, problem_with

POINT = np.array([[3.0], [0.5], [0.0]])  # x, u, t
DAMAGE = {
    "empty": lambda stored: b"",
    "truncated": lambda stored: stored[: len(stored) // 2],
    "one bit of code": lambda stored: stored[:-200] + bytes([stored[-200] ^ 1]) + stored[-199:],
    "one bit of the checksum": lambda stored: bytes([stored[0] ^ 1]) + stored[1:],
    "zeroed": lambda stored: bytes(len(stored)),
}

compile_once = functools.cache(run_compiler)


@pytest.fixture
def builds(here, monkeypatch):
    """The compiler's jobs, on a cache with no model. A job that was done before is answered from memory."""
    load_kernels()  # from the usual cache, while it is in reach
    jobs = []

    def counted(wanted):
        jobs.extend(wanted)
        return compile_once(tuple(wanted))

    monkeypatch.setenv("COVCTL_CACHE_DIR", str(here / "cache"))
    monkeypatch.setattr(compiled, "run_compiler", counted)
    monkeypatch.setattr(compiled, "_loaded", {})
    return jobs


@pytest.fixture
def unwritable(builds, monkeypatch):
    """Not even root can make a folder below a file."""
    Path("file").touch()
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(Path("file", "cache").absolute()))


def plant(drift="u - rate*x"):
    return problem_with({"x": drift}, parameters={"rate": 2}, diffusion={"x": [0.1]}, limits={"u": [-50, 50]})


def loaded_afresh(problem):
    """As by a new process, which has only the disk to go by."""
    compiled._loaded.clear()
    return compiled.compile_model(problem)


def drift_of(problem):
    return outputs_at(loaded_afresh(problem), DYNAMICS, POINT)[0, 0]


def entries():
    return set(Path("cache").glob("model-*"))


def spare_folder():
    return Path(tempfile.gettempdir(), f"covctl-cache-{os.getuid()}")


def test_changed_values_compile_nothing_and_still_take_effect(builds):
    assert drift_of(plant()) == -5.5
    changes = {"rate": 4, "limits.u": [-1, 2], "target.mean": [7], "time.steps": 9, "time.scheme": "euler"}
    changed = with_overrides(plant(), changes)
    assert drift_of(changed) == -11.5
    assert outputs_at(loaded_afresh(changed), CONSTRAINTS, POINT)[:2, 0].tolist() == [-1.5, -1.5]
    assert len(builds) == len(entries()) == 1


def test_a_changed_expression_is_compiled(builds):
    assert [drift_of(plant()), drift_of(plant("u + rate*x"))] == [-5.5, 6.5]
    assert len(builds) == len(entries()) == 2


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_rebuilt_once(builds, damage):
    loaded_afresh(plant())
    [entry] = entries()
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert [drift_of(plant()), drift_of(plant())] == [-5.5, -5.5]
    assert len(builds) == 2


def test_a_sound_entry_under_another_models_name_is_rebuilt(builds):
    loaded_afresh(plant())
    [entry] = entries()
    loaded_afresh(plant("u + rate*x"))
    [other] = entries() - {entry}
    other.replace(entry)
    assert drift_of(plant()) == -5.5
    assert len(builds) == 3


def test_an_entry_from_another_version_of_the_generator_is_not_used(builds, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(compiled, "_generator_source", lambda: "an earlier release")
        loaded_afresh(plant())
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_an_entry_for_another_processor_is_not_used(builds, monkeypatch):
    triple, _, features = loader.host()
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(loader, "host", lambda: (triple, "another processor", features))
        toolchain = cache._toolchain.__wrapped__()
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(cache, "_toolchain", lambda: toolchain)
        loaded_afresh(plant())
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_an_unwritable_cache_gives_way_to_a_private_temporary_one(builds, unwritable):
    assert solve(plant()).status == "solved"
    assert drift_of(plant()) == -5.5
    assert len(builds) == len(list(spare_folder().glob("model-*"))) == 1
    assert spare_folder().stat().st_mode & 0o777 == 0o700


def test_with_nowhere_to_write_each_process_compiles_for_itself(builds, unwritable):
    spare_folder().touch()
    assert solve(plant()).status == "solved"
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_a_temporary_cache_that_others_can_write_to_is_not_trusted(builds, unwritable):
    loaded_afresh(plant())
    spare_folder().chmod(0o777)
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2
