"""The processor that code is compiled for."""

import functools
import os
from typing import NamedTuple

import llvmlite.binding as llvm

from covctl_cli.native.errors import SetupError


class Target(NamedTuple):
    triple: str
    processor: str
    features: str


@functools.cache
def host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not known on every platform
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@functools.cache
def target() -> Target:
    """This machine's, unless COVCTL_CPU names another. The cache's keys and the compiler both go by it."""
    name = os.environ.get("COVCTL_CPU", "").strip()
    if name in ("", "native"):
        return host()
    if name.lstrip("+") == "help":  # which LLVM takes for a question
        raise unknown_processor(name)
    # An instruction that this machine lacks would kill the process.
    lacking = [feature for feature in host().features.split(",") if feature.startswith("-")]
    return Target(host().triple, name, ",".join(lacking))


def unknown_processor(name: str) -> SetupError:
    examples = "x86-64, nehalem or haswell" if host().triple.startswith("x86") else "generic"
    return SetupError(
        f"COVCTL_CPU is {name!r}, which LLVM does not know as a processor for {host().triple}. "
        f"Give a name such as {examples}, or unset it to compile for this machine ({host().processor})."
    )
