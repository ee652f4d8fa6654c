"""The tables that a controller's model calls, as functions of each language. `LookupTable` says what they mean."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from string import Template
from typing import NamedTuple

from covctl_cli.problem.formulas.interpolation import LookupTable


class TableCode(NamedTuple):
    shared: str
    table: str  # defines table$number, of the $inputs, from the lists $x, $y and $nodes
    input: str  # how one is declared
    line_break: str = "\n"


def table_code(tables: Iterable[tuple[int, LookupTable]], code: TableCode) -> str:
    """Each table comes with the number in its function's name."""
    functions = []
    for number, table in tables:
        x, y = (*table.axes, table.axes[0][:1])[:2]  # one input has a y that nothing reads
        lists = {
            label: code.line_break.join(
                textwrap.wrap(", ".join(map(repr, array.ravel().tolist())), 100, break_on_hyphens=False)
            )
            for label, array in (("x", x), ("y", y), ("nodes", table.nodes))
        }
        inputs = "xy"[: len(table.axes)]
        functions.append(
            Template(code.table).safe_substitute(
                lists,
                number=number,
                inputs=", ".join(map(code.input.format, inputs)),
                arguments=", ".join([*inputs, "0"][:2]),
                rows=len(x),
                columns=len(y),
            )
        )
    return code.shared + "".join(functions) if functions else ""


C_TABLES = TableCode(
    shared="""\
/* The interval of an axis that holds x, or else the nearest. */
static inline long ${name}_cell(const double *axis, long count, double x)
{
    long cell = 0, span;

    for (span = count - 1; span > 1; span -= span / 2) {
        if (x >= axis[cell + span / 2]) {
            cell += span / 2;
        }
    }
    return cell;
}

/* The cubic from a value and a slope at ends[0] to those at ends[1], and its tangents beyond. */
static inline double ${name}_cubic(const double *ends, const double *first, const double *last, double x)
{
    const double width = ends[1] - ends[0], offset = x - ends[0];
    const double inside = offset < 0 ? 0 : offset > width ? width : offset, share = inside / width;
    const double secant = (last[0] - first[0]) / width;
    const double square = 3 * secant - 2 * first[1] - last[1], cube = first[1] + last[1] - 2 * secant;

    return first[0] + inside * (first[1] + share * (square + share * cube))
        + (offset - inside) * (offset < 0 ? first[1] : last[1]);
}

/* Each node holds f and f_x; with more than one column, also f_y and f_xy. */
static inline double ${name}_lookup(
    const double *xs, long rows, const double *ys, long columns, const double *nodes, double x, double y)
{
    const long i = ${name}_cell(xs, rows, x), j = ${name}_cell(ys, columns, y);
    double edges[4];
    int k;

    if (columns == 1) {
        return ${name}_cubic(xs + i, nodes + 2 * i, nodes + 2 * i + 2, x);
    }
    for (k = 0; k < 4; k++) {
        const double *node = nodes + 4 * (i * columns + j) + 2 * k;
        edges[k] = ${name}_cubic(xs + i, node, node + 4 * columns, x);
    }
    return ${name}_cubic(ys + j, edges, edges + 2, y);
}

""",
    table="""\
static inline double ${name}_table$number($inputs)
{
    static const double xs[] = {
        $x};
    static const double ys[] = {
        $y};
    static const double nodes[] = {
        $nodes};

    return ${name}_lookup(xs, $rows, ys, $columns, nodes, $arguments);
}

""",
    input="double {}",
    line_break="\n        ",
)

PYTHON_TABLES = TableCode(
    shared='''

def _cubic(axis, cell, first, first_slope, last, last_slope, x):
    """From a value and a slope at one end of a cell to those at the other, and along its tangents beyond."""
    width, offset = axis[cell + 1] - axis[cell], x - axis[cell]
    inside, secant = np.clip(offset, 0, width), (last - first) / width
    square, cube = 3 * secant - 2 * first_slope - last_slope, first_slope + last_slope - 2 * secant
    beyond = (offset - inside) * np.where(offset < 0, first_slope, last_slope)
    return first + inside * (first_slope + inside / width * (square + inside / width * cube)) + beyond


def _lookup(xs, ys, nodes, x, y):
    """Each node holds f and f_x; with more than one of ys, also f_y and f_xy."""
    i, j = np.searchsorted(xs[1:-1], x, side="right"), np.searchsorted(ys[1:-1], y, side="right")

    def along_x(node, stride):
        return _cubic(xs, i, nodes[node], nodes[node + 1], nodes[node + stride], nodes[node + stride + 1], x)

    if len(ys) == 1:
        return along_x(2 * i, 2)
    return _cubic(ys, j, *(along_x(4 * (i * len(ys) + j) + 2 * k, 4 * len(ys)) for k in range(4)), y)
''',
    table="""

_points$number = np.array([
    $x]), np.array([
    $y]), np.array([
    $nodes])


def _table$number($inputs):
    return _lookup(*_points$number, $arguments)
""",
    input="{}",
    line_break="\n    ",
)

MATLAB_TABLES = TableCode(
    shared="""
% The cubic from a value and a slope at ends(1) to those at ends(2), and its tangents beyond.
function f = table_cubic(ends, first, last, x)
    width = ends(2) - ends(1);
    offset = x - ends(1);
    inside = min(max(offset, 0), width);
    secant = (last(1) - first(1)) / width;
    square = 3 * secant - 2 * first(2) - last(2);
    cube = first(2) + last(2) - 2 * secant;
    f = first(1) + inside * (first(2) + inside / width * (square + inside / width * cube));
    f = f + (offset - inside) * where_positive(offset, last(2), first(2));
end

% Each node holds f and f_x; with more than one of ys, also f_y and f_xy.
function f = table_lookup(xs, ys, nodes, x, y)
    i = sum(x >= xs(2:end - 1));
    j = sum(y >= ys(2:end - 1));
    if numel(ys) == 1
        f = table_cubic(xs(i + (1:2)), nodes(2 * i + (1:2)), nodes(2 * i + (3:4)), x);
        return
    end
    edges = zeros(1, 4);
    for k = 1:4
        node = 4 * (i * numel(ys) + j) + 2 * k + (-1:0);
        edges(k) = table_cubic(xs(i + (1:2)), nodes(node), nodes(node + 4 * numel(ys)), x);
    end
    f = table_cubic(ys(j + (1:2)), edges(1:2), edges(3:4), y);
end
""",
    table="""
function f = model_table$number($inputs)
    persistent xs ys nodes
    if isempty(xs)
        xs = [$x];
        ys = [$y];
        nodes = [$nodes];
    end
    f = table_lookup(xs, ys, nodes, $arguments);
end
""",
    input="{}",
    line_break=" ...\n            ",
)
