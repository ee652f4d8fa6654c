"""A policy as a C99 header. The user's text enters it only as an identifier or as an escaped string."""

from __future__ import annotations

from collections.abc import Iterable
from string import Template, ascii_letters, digits
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import INSIDE
from covctl_cli.runs.controller import reading_names
from covctl_cli.runs.export.c_dialect import declarations, in_single_precision, library_calls
from covctl_cli.runs.export.c_names import times_name
from covctl_cli.runs.export.contents import STAMP, Naming, arrays_of, has_even_steps, model_code
from covctl_cli.runs.export.formulas import Language, calls
from covctl_cli.runs.export.prefix import c_prefix
from covctl_cli.runs.export.tables import C_TABLES
from covctl_cli.runs.names import digest
from covctl_cli.runs.run import Run

# $name is filled in last, also where a formula calls one of the header's own functions.
C = Language(
    functions=calls(
        pow="pow({}, {})",
        whole_power="${{name}}_power({}, {})",
        abs="${{name}}_abs({})",
        norm="hypot({}, {})",
        sign="${{name}}_sign({})",
        min="${{name}}_min({}, {})",
        max="${{name}}_max({}, {})",
        where="${{name}}_where({}, {}, {})",
    ),
    table="${{name}}_table{}({})",
    tables=C_TABLES,
    element="{}[{}]".format,
    variable="const double {} = {};",
    assignment="{} = {};",
    infinity="${NAME}_INFINITY",
    nan="(${NAME}_INFINITY - ${NAME}_INFINITY)",
)

# The guard is a digest of the header, so it drops only a copy. COVCTL_name_POLICY_H guards the headers of earlier
# releases. It is left unset, so that one of those, included later, fails on its definitions and is not dropped.
_OPENING = """\
/* $stamp. The run's status: $status.
 *
 *     ${name}_controller controller;
 *     ${name}_init(&controller, estimate);       once; NULL is the mean of the start
 *     ${name}_step(&controller, readings, u);    at each grid time but the last
 *
 * Hold u from ${times}[step] to ${times}[step + 1]. The readings are in the order of ${name}_sensor_names.
 * The feedback law alone is
 *
 *     ${name}_policy(step, x, u), which sets u = saturate(u_ref[step] + K[step] (x - x_ref[step])).
 *
 * There, a step outside 0..$last counts as the nearest one inside.
 * A step goes on without a reading that is not finite, and without all of them if they make its numbers overflow.
 * controller.missed counts them. In the feedback law, such a state counts as its reference.
 * C99 or C++, in $precision precision; no allocation, and $linked to link.
 */
#if defined(COVCTL_${digest}_${NAME}_H)
/* This very export is included already. */
#elif defined(COVCTL_${NAME}_IN_USE) || defined(COVCTL_${name}_POLICY_H)
#error "Two different covctl exports have the prefix $name. Export one of them again with another --prefix."
#else
#define COVCTL_${digest}_${NAME}_H
#define COVCTL_${NAME}_IN_USE

#if defined(__GNUC__)
#define ${NAME}_INFINITY __builtin_huge_val()
#else
#include <float.h>
#define ${NAME}_INFINITY (2 * DBL_MAX)
#endif

#define ${NAME}_STEPS $N
#define ${NAME}_STATES $n
#define ${NAME}_CONTROLS $m
#define ${NAME}_SENSORS $s
"""

_SCALING_BACK = """\
/* Scales the members of u back until their norm is at most `most`. */
static inline void ${name}_scale_back(const unsigned char *members, double most, double *u)
{
    volatile double largest = 0, share; /* or -ffast-math could square before it divides, and overflow */
    double sum = 0, root;
    int i;

    for (i = 0; i < $m; i++) {
        const double size = u[i] < 0 ? -u[i] : u[i];
        if (members[i] && size > largest) {
            largest = size;
        }
    }
    if (!(largest > 0)) {
        return;
    }
    for (i = 0; i < $m; i++) {
        if (members[i]) {
            share = u[i] / largest;
            sum += share * share;
        }
    }
    /* The sum is between 1 and $m, so Newton's rule finds its root to the last digit, with no library. */
    for (root = sum, i = 0; i < 12; i++) {
        root = (root + sum / root) / 2;
    }
    for (i = 0; i < $m; i++) {
        if (members[i] && largest > most / root) {
            share = u[i] / largest;
            u[i] = share * (most / root);
        }
    }
}
"""

_POLICY = """\
/* Only an infinity or a NaN has every bit that is set in infinity. -ffast-math would drop any test by arithmetic. */
static inline int ${name}_all_finite(const double *values, int count)
{
    static const double infinite = ${NAME}_INFINITY;
    const unsigned char *mask = (const unsigned char *)&infinite;
    int i;

    for (i = 0; i < count; i++) {
        const volatile unsigned char *bytes = (const volatile unsigned char *)(values + i);
        unsigned j, lacking = 0;
        for (j = 0; j < sizeof infinite; j++) {
            if (mask[j] && (bytes[j] & mask[j]) != mask[j]) {
                lacking = 1;
            }
        }
        if (!lacking) {
            return 0;
        }
    }
    return 1;
}

/* Sets u to what the feedback asks for, and returns whether that is finite. */
static inline int ${name}_unsaturated(int k, const double *x, double *u)
{
    double deviation[$n]; /* taken first, so that u may overlap x */
    int i, j;

    for (j = 0; j < $n; j++) {
        deviation[j] = ${name}_all_finite(x + j, 1) ? x[j] - ${name}_x_ref[k][j] : 0;
    }
    for (i = 0; i < $m; i++) {
        double value = ${name}_u_ref[k][i];
        for (j = 0; j < $n; j++) {
            value += ${name}_K[k][i][j] * deviation[j];
        }
        u[i] = value;
    }
    return ${name}_all_finite(u, $m);
}

static inline void ${name}_policy(int step, const double *x, double *u)
{
    const int k = step < 0 ? 0 : step > $last ? $last : step;
    const int sound = ${name}_unsaturated(k, x, u);
    int i;

    for (i = 0; i < $m; i++) {
        double value = sound ? u[i] : ${name}_u_ref[k][i];
        if (value < ${name}_lower[i]) {
            value = ${name}_lower[i];
        }
        if (value > ${name}_upper[i]) {
            value = ${name}_upper[i];
        }
        u[i] = value;
    }
$scaling}
"""

_MODEL = """\
static inline double ${name}_abs(double a) { return a < 0 ? -a : a; }

static inline double ${name}_power(double a, int n)
{
    double power = a;

    while (--n) {
        power *= a;
    }
    return power;
}

/* Unlike fmin and fmax, these hand a NaN on. */
static inline double ${name}_min(double a, double b) { return a < b || a != a ? a : b; }
static inline double ${name}_max(double a, double b) { return a > b || a != a ? a : b; }
static inline double ${name}_sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
static inline double ${name}_where(double c, double a, double b) { return c > 0 ? a : c <= 0 ? b : c; }

${tables}static inline void ${name}_measures(const double *x, double t, double *out)
{
$measures
    (void)x, (void)t;
}

static inline void ${name}_jump(const double *x, const double *u, double t, double *out)
{
$jump
    (void)x, (void)u, (void)t;
}

static inline void ${name}_dynamics(const double *x, const double *u, double t, double *out)
{
$dynamics
    (void)x, (void)u, (void)t;
}

static inline void ${name}_add(const double *x, double factor, const double *y, double *out)
{
    int i;

    for (i = 0; i < $n; i++) {
        out[i] = x[i] + factor * y[i];
    }
}

/* Corrects the estimate x by the sensors that are read at step k, and returns how many of them it has missed. */
static inline int ${name}_update(int k, const double *readings, double *x)
{
    double expected[$s], updated[$n], u[$m];
    int i, j, due = 0, used = 0;

    ${name}_measures(x, ${times}[k], expected);
    for (i = 0; i < $n; i++) {
        updated[i] = x[i];
    }
    for (j = 0; j < $s; j++) {
        if (${name}_reads[k][j]) {
            const double surprise = readings[j] - expected[j];
            due++;
            if (${name}_all_finite(&surprise, 1)) {
                used++;
                for (i = 0; i < $n; i++) {
                    updated[i] += ${name}_L[k][i][j] * surprise;
                }
            }
        }
    }
    if (!${name}_all_finite(updated, $n) || !${name}_unsaturated(k, updated, u)) {
        return due;
    }
    for (i = 0; i < $n; i++) {
        x[i] = updated[i];
    }
    return due - used;
}

/* Moves x on by the plant's noiseless step k. */
static inline void ${name}_predict(int k, const double *u, double *x)
{
    double a[$n];
    int i;

    if (${name}_jumps[k]) {
        ${name}_jump(x, u, ${times}[k], a);
        ${name}_add(x, 1, a, x);
    }
$flow}
"""

_FLOWS = {
    "discrete": """\
    ${name}_dynamics(x, u, ${times}[k], a);
    for (i = 0; i < $n; i++) {
        x[i] = a[i];
    }
""",
    "euler": """\
    ${name}_dynamics(x, u, ${times}[k], a);
    for (i = 0; i < $n; i++) {
        x[i] += (${times}[k + 1] - ${times}[k]) * a[i];
    }
""",
    "sde": """\
    for (long substep = 0; substep < ${name}_substeps[k]; substep++) {
        const double h = (${times}[k + 1] - ${times}[k]) / (double)${name}_substeps[k];
        const double t = ${times}[k] + h * (double)substep;
        double b[$n], c[$n], d[$n], point[$n];

        /* The ends are read just inside, so that a switch on a grid time stays out. */
        ${name}_dynamics(x, u, t + $inside * h, a);
        ${name}_add(x, h / 2, a, point);
        ${name}_dynamics(point, u, t + h / 2, b);
        ${name}_add(x, h / 2, b, point);
        ${name}_dynamics(point, u, t + h / 2, c);
        ${name}_add(x, h, c, point);
        ${name}_dynamics(point, u, t + (1 - $inside) * h, d);
        for (i = 0; i < $n; i++) {
            x[i] += h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]);
        }
    }
""",
}

_FILTERED_STEP = """\
    controller->missed += ${name}_update(k, readings, controller->estimate);
    ${name}_policy(k, controller->estimate, u);
    ${name}_predict(k, u, controller->estimate);
    if (!${name}_all_finite(controller->estimate, $n)) {
        for (int i = 0; i < $n; i++) {
            controller->estimate[i] = ${name}_x_ref[k + 1][i];
        }
        controller->restarts++;
    }
"""
_DIRECT_STEP = """\
    {
        double asked[$m];
        const int sound = ${name}_unsaturated(k, readings, asked);

        for (int i = 0; i < $n; i++) {
            const int used = sound && ${name}_all_finite(readings + i, 1);
            controller->estimate[i] = used ? readings[i] : ${name}_x_ref[k][i];
            controller->missed += !used;
        }
    }
    ${name}_policy(k, controller->estimate, u);
"""

_CONTROLLER = """\
/* The tag keeps C++ from linking this type to that of another export with the same prefix. */
typedef struct ${name}_controller_$digest {
    double estimate[$n];
    int k; /* the step that comes next */
    int missed; /* the readings that were due, and that the steps went on without */
    int restarts; /* the times that a filter's prediction was not finite, and gave way to the reference */
} ${name}_controller;

static inline void ${name}_init(${name}_controller *controller, const double *estimate)
{
    int i;

    for (i = 0; i < $n; i++) {
        controller->estimate[i] = estimate ? estimate[i] : ${name}_first_estimate[i];
    }
    controller->k = controller->missed = controller->restarts = 0;
}

/* Sets u, moves on by one step and returns 0. After the last step it changes nothing, and returns 1. */
static inline int ${name}_step(${name}_controller *controller, const double *readings, double *u)
{
    const int k = controller->k;

    if (k < 0 || k > $last) {
        return 1;
    }
$step    controller->k = k + 1;
    return 0;
}

#endif
"""

_SAFE_IN_A_STRING = frozenset((ascii_letters + digits + "_[], ").encode())
_TYPES = {"f": "double", "i": "long", "b": "unsigned char"}


def c_header(run: Run, naming: Naming, single: bool = False) -> bytes:
    problem, policy, name = run.problem, run.policy, naming.prefix or c_prefix(run.problem.name)
    filtered = policy.filter is not None
    names = {"state": problem.states, "control": problem.controls, "sensor": reading_names(problem)}
    scaling = "".join(
        f"    ${{name}}_scale_back(${{name}}_norm_members[{i}], ${{name}}_norm_max[{i}], u);\n"
        for i in range(len(policy.norm_limits))
    )
    parts = [
        _OPENING + (f"#define ${{NAME}}_DT {C.number(problem.dt)}\n" if has_even_steps(problem) else ""),
        "".join(
            f"static const char *const ${{name}}_{kind}_names[{len(texts)}] = {_braced(map(_string, texts))};\n"
            for kind, texts in names.items()
        ),
        *(_declaration(*entry) for entry in arrays_of(run).items()),
    ]
    if scaling:
        parts.append(_SCALING_BACK)
    parts.append(Template(_POLICY).safe_substitute(scaling=scaling))
    flow = Template(_FLOWS[problem.scheme]).safe_substitute(inside=_inside(run, single))
    model = Template(_MODEL).safe_substitute(model_code(problem, C, 4), flow=flow) if filtered else ""
    if filtered:
        parts.append(declarations(library_calls(model)) + model)
    parts.append(Template(_CONTROLLER).safe_substitute(step=_FILTERED_STEP if filtered else _DIRECT_STEP))
    code = "\n".join(parts)
    header = Template(in_single_precision(code) if single else code).safe_substitute(
        precision="single" if single else "double",
        stamp=STAMP,
        status=run.status,
        linked="only the maths library" if library_calls(model) else "nothing",
        name=name,
        NAME=name.upper(),
        times=times_name(name),
        N=problem.steps,
        last=problem.steps - 1,
        n=len(problem.states),
        m=len(problem.controls),
        s=len(names["sensor"]),
    )
    return Template(header).substitute(digest=digest(header)).encode("ascii")


def _inside(run: Run, single: bool) -> float:
    """In single precision, it must be well above the rounding of the time."""
    if not single or run.policy.filter is None:
        return INSIDE
    shortest = (np.diff(run.policy.t) / run.policy.filter.substeps).min()
    return float(np.clip(4 * np.finfo(np.float32).eps * run.problem.horizon / shortest, INSIDE, 0.1))


def _string(text: str) -> str:
    return '"' + "".join(chr(byte) if byte in _SAFE_IN_A_STRING else f"\\{byte:03o}" for byte in text.encode()) + '"'


def _braced(items: Iterable[str]) -> str:
    return "{" + ", ".join(items) + "}"


def _line(value: Any) -> str:
    if isinstance(value, list):
        return _braced(map(_line, value))
    return C.number(value) if isinstance(value, float) else str(int(value))


def _declaration(label: str, array: NDArray[Any]) -> str:
    sizes = "".join(f"[{size}]" for size in array.shape)
    values = _line(array.tolist())
    if array.ndim > 1 or len(values) > 60:
        values = "{\n" + "".join(f"    {_line(row)},\n" for row in array.tolist()) + "}"
    name = "${times}" if label == "t" else f"${{name}}_{label}"
    return f"static const {_TYPES[array.dtype.kind]} {name}{sizes} = {values};\n"
