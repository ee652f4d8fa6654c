"""The keys of a problem file, and the words that some of them take."""

from __future__ import annotations

import re

KEYS: dict[str, tuple[str, ...]] = {
    "": (
        *("name", "description", "states", "controls", "parameters", "tables", "definitions"),
        *("dynamics", "diffusion", "noise", "impulses", "sensors", "cost", "time", "initial"),
        *("waypoints", "target", "constraints", "limits", "guess", "solver"),
    ),
    "parameters": ("mean", "std", "min", "max", "guess", "file", "name", "decimal"),
    "tables": ("x", "y", "values", "file", "decimal", "outside"),
    "impulses": ("at", "jump", "diffusion", "noise", "cost"),
    "sensors": ("measures", "std", "during", "every"),
    "cost": ("running", "terminal", "quantile"),
    "time": ("horizon", "dt", "steps", "grid", "scheme"),
    "initial": ("mean", "std", "covariance", "error_std", "error_covariance"),
    "waypoints": ("at", "states", "mean", "std", "covariance", "match"),
    "target": ("states", "mean", "std", "covariance", "match"),
    "constraints": ("keep", "risk", "during", "over"),
    "limits": ("norm", "max"),
    "solver": ("method", "kappa", "moments", "tolerance", "seed", "samples"),
}

# Sections whose keys stand in each of their entries, which are numbered or named.
LISTS = ("constraints", "waypoints")
LABELLED = ("parameters", "tables", "sensors", "limits")
UNCERTAIN_KEYS, FREE_KEYS = ("mean", "std"), ("min", "max", "guess")
FILE_KEYS = ("file", "name", "decimal")
EVEN_GRID_KEYS = ("horizon", "dt", "steps")
TABLE_COLUMNS = ("x", "y", "values")

# The first is the default.
CHOICES: dict[str, tuple[str, ...]] = {
    "scheme": ("sde", "euler", "discrete"),
    "match": ("equal", "at_most"),
    "outside": ("linear", "hold"),
    "decimal": ("auto", "point", "comma"),
    "over": ("step", "path"),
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
    **dict.fromkeys(("measurements", "observations", "outputs"), "sensors"),
    **dict.fromkeys(("burns", "maneuvers", "manoeuvres", "jumps"), "impulses"),
    **dict.fromkeys(("lower", "low", "minimum"), "min"),
    **dict.fromkeys(("upper", "high", "maximum"), "max"),
    "percentile": "quantile",
    **dict.fromkeys(("path", "filename", "csv"), "file"),
    "start": "initial",
    "objective": "cost",
    "bounds": "limits",
    "options": "solver",
    "tol": "tolerance",
}
# The same, for words that mean something else in other sections.
LOCAL_MEANINGS: dict[str, dict[str, str]] = {
    "sensors": {"noise": "std", "h": "measures", "reads": "measures", "period": "every"},
    "waypoints": {"time": "at", "t": "at"},
    "impulses": {"time": "at", "times": "at", "t": "at"},
    "time": {"times": "grid"},
    "parameters": {
        "value": "mean",
        "nominal": "mean",
        "initial": "guess",
        "start": "guess",
        "variable": "name",
        "column": "name",
    },
    "tables": {"z": "values", "data": "values", "extrapolate": "outside"},
    "limits": {"controls": "norm"},
}

# Keys that users expect of a section which does not have them, each with what to do.
NOT_OFFERED: dict[tuple[str, str], str] = {
    ("sensors", "covariance"): "give 'std'; for correlated noise, measure solve(L, y) with std 1, where L L' is this",
    ("parameters", "covariance"): "give 'std'; for correlated values, write mean + L @ z with z uncertain and of std 1",
    **dict.fromkeys(
        (("constraints", word) for word in ("at", "time", "times", "t", "when", "from", "until")),
        "a constraint takes 'during: [start, end]'; for one grid time, give it twice, as in 'during: [2, 2]'",
    ),
    ("sensors", "at"): "a sensor takes 'during: [start, end]' and 'every'; for one grid time, write 'during: [2, 2]'",
    **dict.fromkeys((("waypoints", "during"), ("impulses", "during")), "give grid times with 'at'"),
    ("target", "at"): "the target is at the final time; for an earlier one, use 'waypoints'",
    ("limits", "min"): "a norm has only 'max'; write a least norm under 'constraints'",
}


def keyword(text: str) -> str:
    """The usual spelling of a key or a choice, such as at_most for `At most`."""
    return re.sub(r"[ -]", "_", text.strip().casefold())
