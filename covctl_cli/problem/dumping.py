"""Problem -> YAML text."""

from __future__ import annotations

import sys
from dataclasses import asdict
from typing import Any

import yaml

from covctl_cli.problem.definition import Problem


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, data: str) -> yaml.Node:
        # Escapes keep line breaks and tabs out of the file, where reading would tidy them.
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if data.isprintable() else '"')

    def row(self, data: list[Any]) -> yaml.Node:
        is_flat = not any(isinstance(entry, list | dict) for entry in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_flat)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.row)


def dump_problem(problem: Problem) -> str:
    """The problem in canonical form, with every solver setting spelled out. Loading it gives the same problem."""
    document = {**problem.document, "solver": asdict(problem.settings)}
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=sys.maxsize)
