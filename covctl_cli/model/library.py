"""What the generated source may use."""

import math
from types import FunctionType
from typing import Any

from covctl_cli.native import elementary, simd, special, tables, texts

NAMES: dict[str, Any] = {"inf": math.inf, "nan": math.nan} | {
    name: value
    for module in (tables, simd, elementary, special)
    for name, value in vars(module).items()
    if isinstance(value, FunctionType) and value.__globals__ is vars(module)
}

for _module in (tables, elementary, special):
    texts.keep(vars(_module))
