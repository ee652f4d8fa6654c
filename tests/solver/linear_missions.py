"""Seeded linear problems with sensors or waypoints, and their exact optima. All share one compiled model."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from covctl_cli import load_problem

STATES, CONTROLS, STEPS = ("x0", "x1", "x2"), ("u0", "u1"), 9


@dataclass
class Linear:
    """x⁺ = A x + B u + G ξ, with readings C x + std η and a cost of |u|² + Σ weights x²."""

    A: np.ndarray
    B: np.ndarray
    G: np.ndarray
    C: np.ndarray
    std: np.ndarray
    weights: np.ndarray

    @classmethod
    def drawn(cls, rng):
        return cls(
            A=np.eye(3) + 0.2 * rng.standard_normal((3, 3)),
            B=0.6 * rng.standard_normal((3, 2)),
            G=0.04 * rng.standard_normal((3, 2)),
            C=rng.standard_normal((2, 3)),
            std=rng.uniform(0.02, 0.1, 2),
            weights=rng.random(3) * (rng.random() < 0.5),
        )

    def problem(self, rng, sensors, **sections):
        def combination(matrix, row, names):
            return " + ".join(f"{matrix}_{row}_{column}*{name}" for column, name in enumerate(names))

        parameters = {
            "_".join(map(str, (name, *index))): float(array[index])
            for name, array in vars(self).items()
            for index in np.ndindex(array.shape)
        }
        readings = {
            f"s{i}": {"measures": combination("C", i, STATES), "std": f"std_{i}", "every": i + 1} for i in (0, 1)
        }
        initial = {"mean": rng.standard_normal(3), "std": (std := rng.uniform(0.3, 0.6, 3))}
        return load_problem(
            {
                "states": STATES,
                "controls": CONTROLS,
                "parameters": parameters,
                "dynamics": [f"{combination('A', i, STATES)} + {combination('B', i, CONTROLS)}" for i in range(3)],
                "diffusion": [[f"G_{i}_0", f"G_{i}_1"] for i in range(3)],
                "cost": {"running": "u0^2 + u1^2 + " + " + ".join(f"weights_{i}*x{i}^2" for i in range(3))},
                "time": {"steps": STEPS, "scheme": "discrete"},
                "initial": initial
                | ({"error_std": std * rng.uniform(0.3, 0.9, 3)} if sensors and rng.random() < 0.5 else {}),
                **({"sensors": readings} if sensors else {}),
                **sections,
            }
        )

    def errors(self, problem):
        """The Kalman filter's error covariance after each update, and at the end."""
        P = problem.initial_covariance if problem.error_covariance is None else problem.error_covariance
        errors = []
        for k in range(problem.steps):
            for row, std, sensor in zip(self.C, self.std, problem.sensors, strict=False):
                if k in sensor.steps:
                    P = P - np.outer(P @ row, P @ row) / (row @ P @ row + std**2)
            errors.append(P := P * bool(problem.sensors))
            P = self.A @ P @ self.A.T + self.G @ self.G.T
        return [*errors, P]

    def least_cost(self, problem):
        """By a semidefinite program in the covariance of the estimate and the control. Infinite if there is none."""
        n, m = self.B.shape
        mean, Sigma, cost, rules = problem.initial_mean, problem.initial_covariance, 0.0, []
        step = np.hstack((self.A, self.B))
        for k, P in enumerate(self.errors(problem)[:-1]):
            joint, u = cp.Variable((n + m, n + m), PSD=True), cp.Variable(m)
            rules += [cp.upper_tri(gap := joint[:n, :n] + P - Sigma) == 0, cp.diag(gap) == 0]
            cost += cp.sum_squares(u) + cp.trace(joint[n:, n:]) + self.weights @ (cp.square(mean) + cp.diag(Sigma))
            mean = self.A @ mean + self.B @ u
            Sigma = step @ joint @ step.T + self.A @ P @ self.A.T + self.G @ self.G.T
            for target in (each for each in problem.targets if each.step == k + 1):
                pick = np.eye(n)[list(target.states)]
                rules += [] if target.mean is None else [pick @ mean == target.mean]
                if target.covariance is not None:
                    room = target.covariance - pick @ Sigma @ pick.T
                    rules.append(room >> 0 if target.match == "at_most" else room == 0)
        program = cp.Problem(cp.Minimize(cost), rules)
        program.solve(solver=cp.CLARABEL)
        return program.value
