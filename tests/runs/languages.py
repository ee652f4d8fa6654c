"""Running exported code."""

import shutil
import subprocess
from pathlib import Path

import pytest

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
NO_DOUBLE = ["-Wdouble-promotion", "-Wfloat-conversion"]
needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
needs_octave = pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")


def run_c(source, *, given="", compiler=("cc", "-std=c99"), libraries=()):
    Path("main.c").write_text(source)
    Path("second.c").write_text('#include "policy.h"\n')
    subprocess.run([*compiler, *STRICT, "main.c", "second.c", "-o", "main", *libraries], check=True)
    return subprocess.run(["./main"], input=given, capture_output=True, encoding="utf-8", check=True).stdout


def run_octave(script):
    Path("main.m").write_text(script)
    done = subprocess.run(["octave", "--norc", "--quiet", "main.m"], capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    return done.stdout
