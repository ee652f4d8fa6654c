"""A policy as a C99 header. The user's text enters it only as an identifier or as an escaped string."""

from __future__ import annotations

import math
from collections.abc import Iterable
from string import Template, ascii_letters, digits

from covctl_cli.problem.definition import Array
from covctl_cli.runs.export.stamp import STAMP
from covctl_cli.runs.names import identifier
from covctl_cli.runs.run import Run

HEADER = Template("""\
/* $stamp. The run's status: $status.
 *
 *     ${name}_policy(step, x, u) sets u = clip(u_ref[step] + K[step] (x - x_ref[step]), lower, upper).
 *
 * Hold u from ${name}_t[step] to ${name}_t[step + 1]. A step outside 0..$last counts as the nearest one inside.
 * C99 or C++; no allocation, and nothing to link.
 */
#ifndef COVCTL_${name}_POLICY_H
#define COVCTL_${name}_POLICY_H

#include <math.h> /* for HUGE_VAL, which stands for no limit */

#define ${NAME}_STEPS $N
#define ${NAME}_STATES $n
#define ${NAME}_CONTROLS $m
#define ${NAME}_DT $dt

static const char *const ${name}_state_names[$n] = $states;
static const char *const ${name}_control_names[$m] = $controls;
static const double ${name}_lower[$m] = $lower;
static const double ${name}_upper[$m] = $upper;

static const double ${name}_t[$N + 1] = $t;

static const double ${name}_x_ref[$N + 1][$n] = $x_ref;

static const double ${name}_u_ref[$N][$m] = $u_ref;

static const double ${name}_K[$N][$m][$n] = $K;

static inline void ${name}_policy(int step, const double *x, double *u)
{
    const int k = step < 0 ? 0 : step > $last ? $last : step;
    double deviation[$n]; /* taken first, so that u may overlap x */
    int i, j;

    for (j = 0; j < $n; j++) {
        deviation[j] = x[j] - ${name}_x_ref[k][j];
    }
    for (i = 0; i < $m; i++) {
        double value = ${name}_u_ref[k][i];
        for (j = 0; j < $n; j++) {
            value += ${name}_K[k][i][j] * deviation[j];
        }
        if (value < ${name}_lower[i]) {
            value = ${name}_lower[i];
        }
        if (value > ${name}_upper[i]) {
            value = ${name}_upper[i];
        }
        u[i] = value;
    }
}

#endif
""")

_SAFE_IN_A_STRING = frozenset((ascii_letters + digits + "_").encode())


def c_header(run: Run) -> bytes:
    problem, policy = run.problem, run.policy
    name = identifier(problem.name)
    return HEADER.substitute(
        stamp=STAMP,
        status=run.status,
        name=name,
        NAME=name.upper(),
        N=problem.steps,
        last=problem.steps - 1,
        n=len(problem.states),
        m=len(problem.controls),
        dt=_number(problem.dt),
        states=_braced(map(_string, problem.states)),
        controls=_braced(map(_string, problem.controls)),
        lower=_line(policy.lower),
        upper=_line(policy.upper),
        **{array: _lines(getattr(policy, array)) for array in ("t", "x_ref", "u_ref", "K")},
    ).encode("ascii")


def _string(text: str) -> str:
    return '"' + "".join(chr(byte) if byte in _SAFE_IN_A_STRING else f"\\{byte:03o}" for byte in text.encode()) + '"'


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def _braced(items: Iterable[str]) -> str:
    return "{" + ", ".join(items) + "}"


def _line(array: Array) -> str:
    return _braced(map(_line, array)) if array.ndim else _number(float(array))


def _lines(array: Array) -> str:
    return "{\n" + "".join(f"    {_line(row)},\n" for row in array) + "}"
