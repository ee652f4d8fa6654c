"""The two modes for debugging. Each is read once, when covctl starts."""

import os


def _is_on(name: str) -> bool:
    return os.environ.get(name, "0") not in ("", "0")


CHECK_BOUNDS = _is_on("COVCTL_CHECK_BOUNDS")
PLAIN_PYTHON = _is_on("COVCTL_PLAIN_PYTHON")
