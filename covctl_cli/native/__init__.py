"""Plain Python functions turned into cached machine code.

`translation/` writes a `@kernel`, with every function that it calls, in LLVM's language, and child processes compile
that. The object code goes to the disk cache under a hash of all that it was made from. So a change in any callee is
noticed, and a call costs a microsecond and releases the GIL.

A kernel takes `Record`s, ints and floats. It cannot allocate, and has no `raise`: its work arrays are in its records.
Nothing checks its indices, unless COVCTL_CHECK_BOUNDS=1 is set. COVCTL_PLAIN_PYTHON=1 runs it as Python.
"""

from pathlib import Path

from covctl_cli.native.snapshot import Snapshot

# These are translated as a kernel's own helpers are, and count only in the keys of the code that calls them.
_TRANSLATED = ("algebra", "elementary", "special", "tables")

TOOLCHAIN = Snapshot(
    file for file in Path(__file__).parent.rglob("*.py") if file.stem.isidentifier() and file.stem not in _TRANSLATED
)
