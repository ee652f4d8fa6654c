"""From the small part of Python that kernels are written in to LLVM's intermediate language.

The subset:

- Values are ints of 64 bits, floats, bools, packs, C-ordered arrays, records, and tuples of those.
- A variable keeps the kind of its first value. A narrower one is widened: bool to int to float to pack.
- Every path sets a variable before it reads it, and either all paths return a value or none does.
- An index is an int. The last may be a slice `first:`.
- Statements are assignments, calls, `if`, `while`, `for` over a range, an array or a tuple of known numbers, `break`,
  `continue`, `pass` and `return`.
- Calls are by position, to the functions in `primitives.py`, to other kernels, and to plain functions that are neither
  closures nor recursive. Each of those is translated once for each set of kinds that it is called with.

Anything else is a `TranslationError` that names the file, the line and the cause.

Within the subset a kernel means what it would mean in Python, and raises where Python does, except as follows.

- Floats never raise: they give inf or NaN. `int()` of those is the nearest int, or 0. A product and a sum may be
  rounded once together, and an int that meets a float is rounded to one.
- Globals are read once, when the kernel is loaded.
- Three things are the kernel's own duty, since a test of each would slow it. An index must lie in its array. It may be
  negative only where `signs.py` can see that. Ints must not overflow. COVCTL_CHECK_BOUNDS=1 tests all three.

A general compiler such as numba reads the same code, but spends four times as long on it as LLVM then does.
"""
