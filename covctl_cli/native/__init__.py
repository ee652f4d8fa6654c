"""Plain Python functions turned into cached machine code.

`translation/` writes a `@kernel`, with every function that it calls, in LLVM's language, and child processes compile
that. The object code goes to the disk cache under a hash of all that it was made from. So a change in any callee is
noticed, and a call costs a microsecond and releases the GIL.

A kernel takes `Record`s, ints and floats. It cannot allocate or raise: its work arrays are in its records. It must
import the constants that it uses by name, for the hash does not follow `module.NAME`. Nothing checks its indices,
unless COVCTL_CHECK_BOUNDS=1 is set.
"""
