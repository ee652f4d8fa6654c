"""What a C header needs of the maths library, and the same header in single precision.

Both work on its text before the problem's name is filled in, so they hold for whatever code the header has.
"""

from __future__ import annotations

import re

import numpy as np

from covctl_cli.problem.formulas.expression import FUNCTIONS

_ARGUMENTS = {name: count or 2 for name, count in FUNCTIONS.items()} | {"pow": 2, "hypot": 2}
_LEFT_ALONE = r'/\*.*?\*/|"[^"]*"'
_CALL = rf"\b(?P<call>{'|'.join(_ARGUMENTS)}|__builtin_huge_val)(?=\()"
_LITERAL = r"\b(?P<literal>\d+\.\d+(?:e[-+]\d+)?|\d+e[-+]\d+)"
_TOKEN = re.compile(rf"{_LEFT_ALONE}|{_CALL}|{_LITERAL}|\b(?P<word>double|DBL_MAX)\b", re.DOTALL)

_DECLARATIONS = """\
#if __STDC_HOSTED__ || !defined(__STDC_HOSTED__)
#include <math.h>
#else /* Link these from the target's own library. */
#ifdef __cplusplus
extern "C" {{
#endif
{}#ifdef __cplusplus
}}
#endif
#endif

"""


def library_calls(code: str) -> list[str]:
    return sorted({token["call"] for token in _TOKEN.finditer(code)} & _ARGUMENTS.keys())


def declarations(calls: list[str]) -> str:
    """A freestanding target need not have <math.h>, and C lets a program declare the library's functions itself."""
    lines = "".join(f"double {name}({', '.join(['double'] * _ARGUMENTS[name])});\n" for name in calls)
    return _DECLARATIONS.format(lines) if calls else ""


def in_single_precision(code: str) -> str:
    """Every type, literal and call, since one double among them would promote the rest."""

    def single(token: re.Match[str]) -> str:
        if token["literal"]:
            value = np.float32(token["literal"])
            return f"{value!s}f" if np.isfinite(value) else "${NAME}_INFINITY"
        return f"{token[0]}f" if token["call"] else {"double": "float", "DBL_MAX": "FLT_MAX"}.get(token[0], token[0])

    with np.errstate(over="ignore", under="ignore"):
        return _TOKEN.sub(single, code)
