"""From a problem's formulas to compiled code."""

from pathlib import Path

from covctl_cli.native.snapshot import Snapshot

_HERE = Path(__file__).parent
_WRITE_THE_SOURCE = ("codegen", "derivatives", "derive", "equations", "kinks", "library", "parts", "tables")

GENERATOR = Snapshot(
    [
        *(_HERE / f"{name}.py" for name in (*_WRITE_THE_SOURCE, "machine_code")),
        _HERE.parent / "problem" / "formulas" / "symbolic.py",
    ]
)
