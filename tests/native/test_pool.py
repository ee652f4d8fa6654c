"""The compiler's processes."""

import ctypes
import os
import subprocess

import pytest

from covctl_cli.native import loader, pool, processor

MODULE = "define i64 @answer_{0}() {{ ret i64 {0} }}"


def answer_of(code, number):
    [address] = loader.load({f"answer_{number}": code})
    return ctypes.CFUNCTYPE(ctypes.c_int64)(address)()


def test_what_python_prints_at_start_up_and_at_exit_does_no_harm(here, monkeypatch):
    (here / "sitecustomize.py").write_text(
        "import atexit, os, sys\n"
        "print('Welcome to the cluster', end='')\n"
        "os.write(1, bytes(range(256)))\n"
        "print('a warning', file=sys.stderr)\n"
        "atexit.register(print, 'Goodbye')\n"
    )
    monkeypatch.syspath_prepend(here)
    with pool.compilers(1) as submit:
        assert [answer_of(submit(MODULE.format(number)).result(), number) for number in (41, 42)] == [41, 42]


def test_a_compiler_that_fails_says_why():
    with pool.compilers(1) as submit, pytest.raises(pool.CompileError, match=r"(?s)status 1.*parsing error"):
        submit("no module").result()


@pytest.mark.parametrize(("setting", "cores", "expected"), [("1", 8, 1), ("3", 8, 3), ("", 2, 2), ("", 64, 4)])
def test_no_more_compilers_run_than_the_setting_or_the_affinity_allows(monkeypatch, setting, cores, expected):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setenv("COVCTL_THREADS", setting)
    with pool.compilers(30):
        assert len(started) == expected
    assert all(process.poll() is not None for process in started)


def test_a_compiler_with_another_llvmlite_than_the_key_names_is_refused(monkeypatch):
    monkeypatch.setattr("llvmlite.__version__", "0.1.0")
    with pool.compilers(1) as submit, pytest.raises(OSError, match=r"llvmlite.* has changed .* Restart Python"):
        submit(MODULE.format(1)).result()


@pytest.mark.skipif(not processor.host().triple.startswith("x86_64"), reason="it looks for x86 instructions")
@pytest.mark.parametrize(("name", "has_avx"), [("nehalem", False), ("haswell", True)])
def test_the_compiler_builds_for_its_parents_processor_and_not_for_its_own(monkeypatch, name, has_avx):
    """As under an emulator, which the child escapes."""
    monkeypatch.setattr(processor, "target", lambda: processor.Target(processor.host().triple, name, ""))
    with pool.compilers(1) as submit:
        code = submit("define double @add(double %a, double %b) { %c = fadd double %a, %b  ret double %c }").result()
    addsd, vaddsd = bytes.fromhex("f20f58c1c3"), bytes.fromhex("c5fb58c1c3")
    assert (addsd in code, vaddsd in code) == (not has_avx, has_avx)
