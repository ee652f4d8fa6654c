"""Which software produced a run."""

import functools
import sys

LIBRARIES = ("numpy", "sympy", "llvmlite")


@functools.cache
def _installed_version(library: str) -> str:
    # Importing sympy just to ask would take longer than a small solve.
    if version := getattr(sys.modules.get(library), "__version__", None):
        return str(version)
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def current_versions() -> dict[str, str]:
    return {
        "covctl": _installed_version("covctl"),
        "python": ".".join(map(str, sys.version_info[:3])),
        **{library: _installed_version(library) for library in LIBRARIES},
        "numba": "unused",  # format 1 was released with this entry, and scripts read it as text
    }
