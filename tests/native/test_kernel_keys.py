"""A kernel's cache key follows everything that its machine code is made from."""

import importlib
import sys

import pytest

from covctl_cli.native import kernel

SOURCE = """
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Record

OFFSET = 1.0


class Pair(Record):
    a: float
    b: float


def inner(x):
    return 3.0 * x + OFFSET


def outer(x):
    return inner(x)


def unused(x):
    return x / 7.0


@kernel
def tiny(pair: Pair) -> float:
    return outer(pair.a) - pair.b
"""


@pytest.fixture
def imported(here, monkeypatch):
    """Imports a text as a new process would, with a cache of its own, and apart from the solver's kernels."""
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(here / "cache"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # an edit within the second would go unnoticed
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(here)

    def load(source):
        monkeypatch.setattr(kernel, "_kernels", [])
        (here / "tiny_kernel.py").write_text(source, encoding="utf-8")
        importlib.invalidate_caches()
        importlib.import_module("tiny_kernel")
        return sys.modules.pop("tiny_kernel")

    return load


@pytest.mark.parametrize(
    ("old", "new"),
    [
        pytest.param("x + OFFSET", "x - OFFSET", id="an operator in a callee's callee"),
        pytest.param("3.0 * x", "4.0 * x", id="a number there"),
        pytest.param("OFFSET = 1.0", "OFFSET = 2.0", id="a constant of the module"),
        pytest.param("return inner(x)", "return unused(x)", id="another callee"),
        pytest.param("a: float\n    b: float", "b: float\n    a: float", id="the layout of a record"),
    ],
)
def test_a_change_behind_a_kernel_changes_its_key(imported, old, new):
    assert imported(SOURCE.replace(old, new)).tiny.key != imported(SOURCE).tiny.key


def test_comments_and_functions_that_are_not_called_leave_the_key_alone(imported):
    assert imported("# A comment.\n" + SOURCE.replace("7.0", "8.0")).tiny.key == imported(SOURCE).tiny.key


def test_a_kernel_is_compiled_again_only_after_damage_or_a_changed_callee(imported, here):
    def result_and_whether_compiled(source):
        module, notices = imported(source), []
        kernel.load_kernels(["tiny_kernel"], lambda: notices.append("compiling"))
        return module.tiny(module.Pair(a=2.0, b=0.5)), bool(notices)

    assert result_and_whether_compiled(SOURCE) == (6.5, True)
    assert result_and_whether_compiled(SOURCE) == (6.5, False)
    [entry] = (here / "cache").glob("tiny-*")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert result_and_whether_compiled(SOURCE) == (6.5, True)
    assert result_and_whether_compiled(SOURCE.replace("3.0", "4.0")) == (8.5, True)
