"""When a model is compiled again, and when it is not."""

import errno
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

from covctl_cli.model import compiled, machine_code
from covctl_cli.model.parts import CONSTRAINTS, DYNAMICS
from covctl_cli.native import cache, processor
from covctl_cli.native.kernel import load_kernels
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


@pytest.fixture
def builds(here, monkeypatch):
    """The equations that were derived, on a cache with no model."""
    load_kernels()  # from the usual cache, while it is in reach
    derived, build = [], machine_code._build
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(here / "cache"))
    monkeypatch.setattr(machine_code, "_build", lambda *arguments: derived.append(arguments[0]) or build(*arguments))
    monkeypatch.setattr(machine_code, "_loaded", {})
    monkeypatch.setattr(cache, "_said", set())
    return derived


@pytest.fixture
def unwritable(builds, monkeypatch):
    """Not even root can make a folder below a file."""
    Path("file").touch()
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(Path("file", "cache").absolute()))


def plant(drift="u - rate*x", **sections):
    return problem_with(
        {"x": drift}, parameters={"rate": 2}, diffusion={"x": [0.1]}, limits={"u": [-50, 50]}, **sections
    )


def loaded_afresh(problem):
    """As by a new process, which has only the disk to go by."""
    machine_code._loaded.clear()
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
        earlier.setattr(machine_code, "_generator", lambda: "an earlier release")
        loaded_afresh(plant())
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_an_entry_for_another_processor_is_not_used(builds, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(processor, "target", lambda: processor.host()._replace(processor="another processor"))
        toolchain = cache._toolchain.__wrapped__()
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(cache, "_toolchain", lambda: toolchain)
        loaded_afresh(plant())
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_an_unwritable_cache_gives_way_to_a_private_temporary_one(builds, unwritable):
    with pytest.warns(UserWarning, match="so it goes to .*covctl-cache"):
        assert solve(plant()).status == "solved"
    assert drift_of(plant()) == -5.5
    assert len(builds) == len(list(spare_folder().glob("model-*"))) == 1
    assert not spare_folder().stat().st_mode & 0o022


def test_with_nowhere_to_write_each_process_compiles_for_itself(builds, unwritable):
    spare_folder().touch()
    with pytest.warns(UserWarning, match="every run will compile it again"):
        assert solve(plant()).status == "solved"
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


@pytest.mark.filterwarnings("ignore:cannot keep")
def test_a_temporary_cache_that_others_can_write_to_is_not_trusted(builds, unwritable):
    loaded_afresh(plant())
    spare_folder().chmod(0o777)
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_a_full_cache_says_so_and_compiles_only_once(builds, monkeypatch):
    write_bytes = Path.write_bytes

    def full(file, content):
        if file.parent.name == "cache":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(file, content)

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.warns(UserWarning, match="cache .No space left on device., so it goes to") as said:
        assert [drift_of(plant()), drift_of(plant())] == [-5.5, -5.5]
    assert len(said) == len(builds) == 1
    assert [file for file in Path("cache").iterdir() if file.suffix != ".lock"] == []


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o757])
def test_a_cache_that_others_can_write_to_is_refused_with_the_reason(builds, mode):
    loaded_afresh(plant())
    before = entries()
    Path("cache").chmod(mode)
    with pytest.warns(UserWarning, match="not using the cache folder .*other users can write to it"):
        assert [drift_of(plant()), drift_of(plant("u + rate*x"))] == [-5.5, 6.5]
    assert len(builds) == 3 and entries() == before


def test_an_entry_that_others_can_write_to_is_rebuilt(builds):
    loaded_afresh(plant())
    [entry] = entries()
    entry.chmod(0o666)
    assert [drift_of(plant()), drift_of(plant())] == [-5.5, -5.5]
    assert len(builds) == 2


@pytest.mark.parametrize(
    ("owner", "mode", "own_group", "refused"),
    [
        (500, 0o755, False, False),
        (0, 0o755, False, False),
        (501, 0o755, False, True),
        (500, 0o775, False, True),
        (500, 0o775, True, False),
    ],
)
def test_only_its_user_and_root_may_be_able_to_write_a_cache(monkeypatch, owner, mode, own_group, refused):
    monkeypatch.setattr(os, "getuid", lambda: 500)
    monkeypatch.setattr(cache, "_is_own_group", lambda _: own_group)
    assert cache._others_can_write(os.stat_result((mode, 0, 0, 0, owner, 20, 0, 0, 0, 0))) is refused


def test_another_version_of_sympy_derives_again(builds, monkeypatch):
    loaded_afresh(plant())
    monkeypatch.setattr("sympy.__version__", "another")
    assert drift_of(plant()) == -5.5
    assert len(builds) == 2


def test_an_edit_compiles_only_the_parts_that_it_changes(builds):
    def parts_after(terminal):
        loaded_afresh(plant("u - rate*sin(x)*cos(u)", cost={"running": "u^2", "terminal": terminal}))
        return set(Path("cache").glob("part-*"))

    before = parts_after("x^4")
    assert len(before) > 6
    assert len(parts_after("exp(x) + x^3") - before) == 3  # its value, and its two derivatives
