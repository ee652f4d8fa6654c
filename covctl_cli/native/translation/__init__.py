"""From the small part of Python that kernels are written in to LLVM's intermediate language.

A kernel means what it would mean in Python, with these limits:

- Values are ints of 64 bits, floats, bools, packs, C-ordered arrays, records, and tuples of those.
- A variable keeps the kind of its first value. A narrower one is widened: bool to int to float to pack.
- An index is never negative. The last may be a slice `first:`.
- Statements are assignments, calls, `if`, `while`, `for` over a range or a tuple, `break`, `continue` and `return`.
- Calls are by position, to the functions in `primitives.py`, to other kernels, and to plain functions at the top level
  of a module. Each of those is translated once for each set of kinds that it is called with.

Anything else is a `TranslationError` that names the line.

A general compiler such as numba reads the same code, but spends four times as long on it as LLVM then does.
"""
