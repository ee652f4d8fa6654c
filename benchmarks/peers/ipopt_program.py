"""A nonlinear program, put together block by block and solved by IPOPT."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from benchmarks.timing import median_run, timed
from covctl_cli.problem.definition import Array

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-6,
    "ipopt.mu_strategy": "adaptive",
}


class IpoptError(RuntimeError):
    """IPOPT gave no answer."""


@dataclass(frozen=True)
class Result:
    values: list[Array]  # of the expressions that were asked for
    seconds: float  # of the median solve
    iterations: int


class Program:
    def __init__(self) -> None:
        self._variables: list[ca.MX] = []
        self._constraints: list[ca.MX] = []
        self._numbers: dict[str, list[Array]] = {key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def variable(
        self, start: Array, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, unit: ArrayLike = 1.0
    ) -> ca.MX:
        """IPOPT sees it in multiples of `unit`."""
        unit = np.broadcast_to(unit, start.shape).astype(float)
        self._variables.append(ca.MX.sym("v", *start.shape))
        self._record(start.shape, x0=start / unit, lbx=lower / unit, ubx=upper / unit)
        return self._variables[-1] * unit

    def require(self, expression: ca.MX, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> None:
        self._constraints.append(ca.densify(expression))
        self._record(expression.shape, lbg=lower, ubg=upper)

    def minimise(self, cost: ca.MX, wanted: list[ca.MX], *, expand: bool, repeats: int = 1) -> Result:
        """`expand` turns the program into scalar operations, which is slow to do and quicker to evaluate."""
        x = ca.veccat(*self._variables)
        program: dict[str, Any] = {"x": x, "f": cost, "g": ca.veccat(*self._constraints)}
        solver = ca.nlpsol("program", "ipopt", program, {**_OPTIONS, "expand": expand})
        numbers = {key: np.concatenate(blocks) for key, blocks in self._numbers.items()}

        def solve() -> ca.DM:
            optimum = solver(**numbers)["x"]
            if not solver.stats()["success"]:
                raise IpoptError(solver.stats()["return_status"].replace("_", " ").lower())
            return optimum

        optimum, seconds = median_run(lambda: timed(solve), lambda result: result[1], repeats)
        values = ca.Function("wanted", [x], wanted).call([optimum])
        return Result([np.array(value) for value in values], seconds, solver.stats()["iter_count"])

    def _record(self, shape: tuple[int, ...], **numbers: ArrayLike) -> None:
        for key, values in numbers.items():
            self._numbers[key].append(np.broadcast_to(values, shape).ravel(order="F"))
