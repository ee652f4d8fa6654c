"""YAML text -> Problem: reading, expressions and validation. Knows no solver."""

from covctl_cli.problem.bounds import MAX_SAMPLES
from covctl_cli.problem.definition import Problem, Settings
from covctl_cli.problem.dumping import dump_problem
from covctl_cli.problem.errors import ProblemError, printable
from covctl_cli.problem.formulas.evaluation import evaluate, names_in
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.loading import load_problem, with_free_values, with_overrides
from covctl_cli.problem.schema import problem_schema
from covctl_cli.problem.table_ranges import beyond_tables
from covctl_cli.problem.unused import unused_names

__all__ = [
    "MAX_SAMPLES",
    "Problem",
    "ProblemError",
    "Settings",
    "beyond_tables",
    "dump_problem",
    "evaluate",
    "format_expression",
    "load_problem",
    "names_in",
    "printable",
    "problem_schema",
    "unused_names",
    "with_free_values",
    "with_overrides",
]
