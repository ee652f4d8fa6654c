"""A controller as a class for MATLAB and Octave. The user's text enters it only as plain words or as byte values."""

from __future__ import annotations

import re
from string import Template
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import INSIDE
from covctl_cli.runs.controller import reading_names
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.export.contents import STAMP, Naming, arrays_of, has_even_steps, model_code
from covctl_cli.runs.export.formulas import Language, calls
from covctl_cli.runs.export.tables import MATLAB_TABLES
from covctl_cli.runs.run import Run

MATLAB = Language(
    functions=calls(
        pow="real_or_nan(power({}, {}))",
        norm="hypot({}, {})",
        min="smaller({}, {})",
        max="larger({}, {})",
        where="where_positive({}, {}, {})",
        **{name: f"real_or_nan({name}({{}}))" for name in ("sqrt", "log", "asin", "acos", "acosh", "atanh")},
    ),
    table="model_table{}({})",
    tables=MATLAB_TABLES,
    element=lambda vector, index: f"{vector}({index + 1})",
    variable="{} = {};",
    assignment="{} = {};",
    infinity="Inf",
    nan="NaN",
)

_CLASS = Template("""\
% $stamp. The run's status: $status.
%
%     controller = $name();    or $name(estimate)
%     u = controller.step(readings);    at each grid time but the last
%
% Vectors are columns, and the readings are in the order of controller.sensors. Steps count from 0: hold the control
% of step k from t(k + 1) to t(k + 2). controller.policy(k, x) is the feedback law alone.
%
% A step goes on without a reading that is not finite, and without all of them if they make its numbers overflow.
% In the feedback law, such a state counts as its reference.
classdef $name < handle
    properties
        estimate
        k = 0; % the step that comes next
        missed = 0; % the readings that were due, and that the steps went on without
        restarts = 0; % the times that a filter's prediction was not finite, and gave way to the reference
    end

    properties (SetAccess = private)
$properties
    end

    methods
        function self = $name(estimate)
            if nargin < 1 || isempty(estimate)
                estimate = self.first_estimate;
            end
            self.estimate = column_of(estimate, 'estimate', self.states);
        end

        function u = policy(self, k, x)
            row = row_of(k, self.steps);
            u = unsaturated(self, row, column_of(x, 'state', self.states));
            if ~all(isfinite(u))
                u = self.u_ref(row, :)';
            end
            u = smaller(larger(u, self.lower), self.upper);
$scaling        end

        function u = step(self, readings)
            row = row_of(self.k, self.steps);
            readings = column_of(readings, 'readings', self.sensors);
$step            self.k = row;
        end
    end
end

function u = unsaturated(self, row, x)
    deviation = x - self.x_ref(row, :)';
    deviation(~isfinite(x)) = 0;
    u = self.u_ref(row, :)' + reshape(self.K(row, :, :), numel(self.controls), numel(self.states)) * deviation;
end

function row = row_of(k, steps)
    if k < 0 || k >= steps
        error('covctl:step', 'step %d is outside 0..%d', k, steps - 1);
    end
    row = k + 1;
end

function column = column_of(values, what, names)
    if numel(values) ~= numel(names)
        error('covctl:size', 'the %s must hold %s', what, strjoin(names, ', '));
    end
    column = double(values(:));
end

% Unlike min and max, these hand a NaN on.
function c = smaller(a, b)
    c = min(a, b);
    c(isnan(a) | isnan(b)) = NaN;
end

function c = larger(a, b)
    c = -smaller(-a, -b);
end
$model""")

_SCALING_BACK = """\
            for i = 1:numel(self.norm_max)
                members = self.norm_members(i, :);
                shares = u(members) / max(max(abs(u(members))), self.norm_max(i)); % whose norm cannot overflow
                if norm(shares) >= 1
                    u(members) = shares * (self.norm_max(i) / norm(shares));
                end
            end
"""

_FILTERED_STEP = Template("""\
            start = self.t(row);
            surprise = readings - model_measures(self.estimate, start);
            used = self.reads(row, :)' & isfinite(surprise);
            surprise(~used) = 0;
            x = self.estimate + reshape(self.L(row, :, :), numel(self.states), numel(self.sensors)) * surprise;
            if ~all(isfinite([x; unsaturated(self, row, x)]))
                x = self.estimate;
                used(:) = false;
            end
            self.missed = self.missed + sum(self.reads(row, :)' & ~used);
            u = self.policy(self.k, x);
            if self.jumps(row)
                x = x + model_jump(x, u, start);
            end
$flow            if ~all(isfinite(x))
                x = self.x_ref(row + 1, :)';
                self.restarts = self.restarts + 1;
            end
            self.estimate = x;
""")
_DIRECT_STEP = """\
            used = isfinite(readings) & all(isfinite(unsaturated(self, row, readings)));
            self.estimate = self.x_ref(row, :)';
            self.estimate(used) = readings(used);
            self.missed = self.missed + sum(~used);
            u = self.policy(self.k, self.estimate);
"""

_FLOWS = {
    "discrete": "            x = model_dynamics(x, u, start);\n",
    "euler": "            x = x + (self.t(row + 1) - start) * model_dynamics(x, u, start);\n",
    "sde": f"""\
            h = (self.t(row + 1) - start) / self.substeps(row);
            for time = start + h * (0:self.substeps(row) - 1)
                % The ends are read just inside, so that a switch on a grid time stays out.
                a = model_dynamics(x, u, time + {INSIDE} * h);
                b = model_dynamics(x + h / 2 * a, u, time + h / 2);
                c = model_dynamics(x + h / 2 * b, u, time + h / 2);
                d = model_dynamics(x + h * c, u, time + (1 - {INSIDE}) * h);
                x = x + h / 6 * (a + 2 * (b + c) + d);
            end
""",
}

_MODEL = Template("""
function out = model_measures(x, t)
    out = zeros($sensors, 1);
$measures
end

function out = model_jump(x, u, t)
    out = zeros(size(x));
$jump
end

function out = model_dynamics(x, u, t)
    out = zeros(size(x));
$dynamics
end

function y = real_or_nan(y)
    if ~isreal(y)
        y = NaN;
    end
end

function y = where_positive(c, a, b)
    if c > 0
        y = a;
    elseif c <= 0
        y = b;
    else
        y = NaN;
    end
end
$tables""")

LONGEST_NAME = 63
_KEYWORDS = """
    break case catch classdef continue else elseif end for function global if otherwise parfor persistent return spmd
    switch try while arguments enumeration events methods properties do until unwind_protect unwind_protect_cleanup
    end_try_catch end_unwind_protect endarguments endclassdef endenumeration endevents endfor endfunction endif
    endmethods endparfor endproperties endspmd endswitch endwhile
"""  # with Octave's
_OWN_WORDS = "estimate k missed restarts policy step handle self nargin false Inf NaN"


def matlab_class(run: Run, naming: Naming) -> bytes:
    """MATLAB finds a class by the name of its file."""
    problem, step, model = run.problem, _DIRECT_STEP, ""
    if run.policy.filter is not None:
        step = _FILTERED_STEP.substitute(flow=_FLOWS[problem.scheme])
        model = _MODEL.substitute(model_code(problem, MATLAB, 4), sensors=len(problem.sensors))
    names = {"states": problem.states, "controls": problem.controls, "sensors": reading_names(problem)}
    properties = {
        **{label: "{" + ", ".join(map(_string, texts)) + "}" for label, texts in names.items()},
        "steps": str(problem.steps),
        **({"dt": MATLAB.number(problem.dt)} if has_even_steps(problem) else {}),
        **{label: _literal(array) for label, array in arrays_of(run).items()},
    }
    name = naming.stem
    code = _CLASS.safe_substitute(
        stamp=STAMP,
        status=run.status,
        properties="\n".join(f"        {label} = {value};" for label, value in properties.items()),
        scaling=_SCALING_BACK if run.policy.norm_limits else "",
        step=step,
        model=model,
    )
    taken = {*_KEYWORDS.split(), *_OWN_WORDS.split(), *properties, *_functions_called(code)}
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or len(name) > LONGEST_NAME or name in taken:
        cause = ", since MATLAB, Octave or the class itself uses that word" if name in taken else ""
        raise RunError(
            f"'{name}' cannot be the name of this MATLAB class, which takes that of its file{cause}. Choose a name "
            f"such as my_controller.m: a letter, then up to {LONGEST_NAME - 1} letters, digits and underscores."
        )
    return Template(code).substitute(name=name).encode("ascii")


def _functions_called(code: str) -> set[str]:
    """A class with the name of one would hide it."""
    code = re.sub(r"^%.*", "", code, flags=re.MULTILINE)
    arguments = re.findall(r"\w+", " ".join(re.findall(r"function .*\((.*)\)", code)))
    return set(re.findall(r"(?<![\w.$])(\w+)\(", code)) - {*arguments, *re.findall(r"(\w+) = ", code)}


def _string(text: str) -> str:
    if re.fullmatch(r"[\w \[\],.-]*", text, re.ASCII):
        return f"'{text}'"
    return f"native2unicode(uint8({list(text.encode())}), 'UTF-8')"


def _literal(array: NDArray[Any]) -> str:
    """A row for each index along the first axis, so that a vector is a column."""
    table = array.astype(float).reshape(len(array), -1, order="F")
    rows = [", ".join(MATLAB.number(value).removesuffix(".0") for value in row) for row in table.tolist()]
    text = f"[{'; '.join(rows)}]"
    if len(text) > 80:
        text = "[ ...\n" + "".join(f"            {row}; ...\n" for row in rows) + "        ]"
    if array.ndim > 2:
        text = f"reshape({text}, {list(array.shape)})"
    return f"logical({text})" if array.dtype == np.bool_ else text
