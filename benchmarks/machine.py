"""The hardware and the software that the figures come from."""

from __future__ import annotations

import os
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_PACKAGES = ("covctl", "numpy", "llvmlite", "casadi", "cvxpy", "clarabel", "crocoddyl")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    software = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            software.append(f"{package} {version(package)}")
    return (
        f"{processor}, {cores()} cores, {memory:.0f} GiB, {platform.system()}; "
        f"load average at the start {os.getloadavg()[0]:.2f}.\n{', '.join(software)}."
    )
