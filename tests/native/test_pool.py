"""The compiler's processes."""

import ctypes
import os
import subprocess

import pytest

from covctl_cli.native import loader, pool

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
