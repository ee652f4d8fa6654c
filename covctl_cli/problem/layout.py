"""The keys of a problem file, and the words that some of them take."""

from __future__ import annotations

import re

KEYS: dict[str, tuple[str, ...]] = {
    "": (
        *("name", "description", "states", "controls", "parameters", "definitions", "dynamics", "diffusion"),
        *("cost", "time", "initial", "target", "constraints", "limits", "guess", "solver"),
    ),
    "cost": ("running", "terminal"),
    "time": ("horizon", "dt", "steps", "scheme"),
    "initial": ("mean", "std", "covariance"),
    "target": ("states", "mean", "std", "covariance", "match"),
    "constraints": ("keep", "risk", "during"),
    "solver": ("method", "kappa", "moments", "tolerance", "seed", "samples"),
}

# The first is the default.
CHOICES: dict[str, tuple[str, ...]] = {
    "scheme": ("sde", "euler", "discrete"),
    "match": ("equal", "at_most"),
    "method": ("newton", "gradient"),
    "moments": ("sampled", "analytic"),
}

# Words from other tools, which no likeness of spelling leads from to ours.
USUAL_MEANINGS: dict[str, str] = {
    **dict.fromkeys(("inputs", "input", "actions"), "controls"),
    **dict.fromkeys(("params", "constants"), "parameters"),
    **dict.fromkeys(("drift", "equations"), "dynamics"),
    **dict.fromkeys(("goal", "final"), "target"),
    **dict.fromkeys(("cov", "var", "variance"), "covariance"),
    **dict.fromkeys(("sigma", "sd", "stdev", "stddev"), "std"),
    **dict.fromkeys(("duration", "tf"), "horizon"),
    "noise": "diffusion",
    "start": "initial",
    "objective": "cost",
    "bounds": "limits",
    "options": "solver",
    "tol": "tolerance",
}


def keyword(text: str) -> str:
    """The usual spelling of a key or a choice, such as at_most for `At most`."""
    return re.sub(r"[ -]", "_", text.strip().casefold())
