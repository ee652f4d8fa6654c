"""A kernel's cache key follows everything that its machine code is made from."""

import importlib
import math
import sys

import pytest

from covctl_cli.native import kernel

SOURCE = """
import math
from math import exp as curve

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


def shaped(pair, i):
    return curve(pair.a) + math.pi + i


@kernel
def other(pair: Pair) -> float:
    return shaped(pair, 1) + tiny(pair)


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


@pytest.mark.parametrize(
    ("old", "new"),
    [
        pytest.param("exp as curve", "log as curve", id="what a name was imported as"),
        pytest.param("shaped(pair, i)", "shaped(pair, i: float)", id="a helper's annotation"),
        pytest.param("shaped(pair, i)", "shaped(i, pair)", id="the order of its parameters"),
        pytest.param("3.0 * x", "4.0 * x", id="a kernel that it calls"),
    ],
)
def test_so_does_a_change_that_the_bytecode_does_not_show(imported, old, new):
    assert imported(SOURCE.replace(old, new)).other.key != imported(SOURCE).other.key


def test_a_constant_that_is_read_from_a_module_is_in_the_key(imported, monkeypatch):
    before = imported(SOURCE).other.key
    monkeypatch.setattr(math, "pi", 3.0)
    assert imported(SOURCE).other.key != before


def test_a_constant_that_is_replaced_before_the_first_call_is_not_cached_under_the_old_key(imported):
    changed = imported(SOURCE)
    old_key, changed.OFFSET = changed.tiny.key, 2.0
    assert changed.tiny(changed.Pair(a=2.0, b=0.5)) == 7.5
    fresh = imported(SOURCE)
    assert (fresh.tiny(fresh.Pair(a=2.0, b=0.5)), fresh.tiny.key) == (6.5, old_key)


@pytest.mark.parametrize(
    ("old", "new"),
    [("3.0 * x", "4.0 * x"), ("OFFSET = 1.0", "OFFSET = 2.0"), ("a: float", "c: int\n    a: float"), ("def", "d")],
)
def test_a_file_that_changes_after_its_import_changes_nothing(imported, here, old, new):
    running = imported(SOURCE)
    (here / "tiny_kernel.py").write_text(SOURCE.replace(old, new), encoding="utf-8")
    assert running.tiny(running.Pair(a=2.0, b=0.5)) == 6.5
    later = imported(SOURCE)
    assert later.tiny(later.Pair(a=2.0, b=0.5)) == 6.5


def test_a_function_whose_text_is_lost_is_refused_and_nothing_is_cached(imported, here):
    imported(SOURCE)
    running = imported(SOURCE.replace("3.0", "4.0"))  # as by a reload, of which no text is kept
    (here / "tiny_kernel.py").write_text(SOURCE.replace("3.0", "5.25"), encoding="utf-8")
    with pytest.raises(OSError, match=r"tiny_kernel\.py has changed .* Restart Python"):
        running.tiny(running.Pair(a=2.0, b=0.5))
    assert list((here / "cache").glob("tiny-*")) == []


def test_a_kernel_is_linked_to_its_own_callee_and_not_to_a_later_one_of_that_name(imported):
    first = imported(SOURCE)
    kernel._load([first.tiny])
    second = imported(SOURCE.replace("3.0", "4.0"))
    assert second.tiny(second.Pair(a=2.0, b=0.5)) == 8.5
    assert first.other(first.Pair(a=2.0, b=0.5)) == pytest.approx(math.exp(2) + math.pi + 1 + 6.5)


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
