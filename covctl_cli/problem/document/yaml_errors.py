"""Says in plain words why text is not YAML."""

from __future__ import annotations

import re

import yaml

from covctl_cli.problem.document.nodes import too_deep
from covctl_cli.problem.errors import Fault, Place, excerpt

_NOT_TEXT = re.compile("[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")

# What a line may look like, and the fix for it.
_SLIPS = (
    (r"(<{7}|={7}|>{7})", "finish the merge: remove the conflict markers"),
    (r"```", "remove the ``` lines around the problem"),
    (r"(%|//)", "start a comment with #"),
    (r"(- )?\w+'? *=", "write 'key: value', with a colon in place of '='"),
    (r"(- )?\w+: *\|.*\|", "write abs(x) for |x|"),
    (r"(- )?\w+:[^\s]", "put a space after the colon"),
)


def character_fault(text: str, source: str, numbered: bool) -> Fault | None:
    match = _NOT_TEXT.search(text)
    if match is None:
        return None
    start = text.rfind("\n", 0, match.start()) + 1
    line = text[start:].partition("\n")[0]
    return Fault(
        Place(source, text.count("\n", 0, start) + 1 if numbered else 0),
        "",
        f"the character U+{ord(match.group()):04X} is not text",
        "remove it; a problem file is plain text, best saved as UTF-8",
        excerpt(line, match.start() - start),
    )


def syntax_fault(error: yaml.MarkedYAMLError, text: str, source: str, numbered: bool) -> Fault:
    lines = text.rstrip().split("\n")
    context, problem = error.context or "", error.problem or "it cannot be read"
    found, opened = (
        min(mark.line, len(lines) - 1) if mark else 0
        for mark in (error.problem_mark, error.context_mark or error.problem_mark)
    )
    if "nesting" in problem:  # some versions of the parser look ahead, and reach a limit of their own first
        return too_deep(Place(source, found + 1 if numbered else 0))
    # The parser notices an open bracket or quote, or a lost colon, only on a later line.
    index = opened if any(word in context for word in ("flow", "quoted", "simple key")) else found
    if re.search(r"\]'", lines[index]) and lines[index].count("'") == 1:
        fix = "write transpose([...]), or leave the ' out: a list serves as a row and as a column"
    elif "flow sequence" in context and re.search(r"\[\[[^,\]]*\]\s*\[", " ".join(lines[index : index + 2])):
        fix = "put commas between the entries and between the rows, as in [[1, 0], [0, 1]]"
    elif "flow sequence" in context:
        fix = "close this '[' with ']', and put commas between its entries; put a formula that has brackets in quotes"
    elif "flow mapping" in context:
        fix = "close this '{' with '}', and write its entries as 'key: value' with commas between"
    elif "quoted" in context:
        fix = "close the quote; put text that has a backslash in single quotes"
    else:
        fix = "write 'key: value', indent the entries of a section alike, and put quotes around text that has ': '"
        # A first entry with no colon reads as text, which fails on the line after.
        for candidate in (index, index - 1)[: 2 if index else 1]:
            if slip := next((fix for pattern, fix in _SLIPS if re.match(pattern, lines[candidate].strip())), None):
                index, fix = candidate, slip
                break
    noticed = f", as seen on line {found + 1}" if numbered and found != index else ""
    cause = f"not valid YAML: {problem}{noticed}"
    return Fault(Place(source, index + 1 if numbered else 0), "", cause, fix, excerpt(lines[index]))
