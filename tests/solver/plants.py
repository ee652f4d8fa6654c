"""The problems that the solver's tests share. Each set of expressions compiles once, so they vary by parameters."""

from pathlib import Path

from covctl_cli import load_problem

SHIPPED = Path(__file__).parents[2] / "problems"

LINE = {
    "states": ["x"],
    "controls": ["u"],
    "parameters": {"rate": 0, "noise": 0.2, "volatility": 0},
    "dynamics": {"x": "rate*x + u"},
    "diffusion": {"x": ["noise", "volatility*x"]},
    "cost": {"running": "u^2"},
    "time": {"horizon": 1, "steps": 10},
    "initial": {"mean": [1], "std": [0.3]},
    "target": {"mean": [0], "std": [0.2]},
}

# It moves by 1 and stops, with a top speed of 0.75 and a largest push of 1.5 if nothing holds it back.
CART = {
    "states": ["position", "speed"],
    "controls": ["push"],
    "parameters": {"noise": 0.1, "price": 1, "stiffness": 0, "coupling": 1},
    "dynamics": {"position": "coupling*speed", "speed": "push - stiffness*position"},
    "diffusion": {"speed": ["noise"]},
    "cost": {"running": "price*push^2"},
    "time": {"horizon": 2, "steps": 20, "scheme": "euler"},
    "initial": {"mean": [0, 0], "std": [0.1, 0.1]},
    "target": {"mean": [1, 0], "std": [0.05, 0.08], "match": "at_most"},
}

FENCED_CART = CART | {
    "parameters": CART["parameters"] | {"top": 100, "wall": 100, "back": -100},
    "constraints": [
        {"keep": "speed <= top", "risk": 0.05},
        {"keep": "position <= wall", "risk": 0.05},
        {"keep": "position >= back", "risk": 0.05},
    ],
}

LIMITED_CART = CART | {"limits": {"push": [-1.4, 1.4]}}

# The open loop escapes to infinity at t = 1 / (2 x²).
CUBIC = {
    "states": ["x"],
    "controls": ["u"],
    "dynamics": {"x": "x^3 + u"},
    "diffusion": {"x": [0.05]},
    "cost": {"running": "u^2"},
    "time": {"horizon": 2, "steps": 40},
    "initial": {"mean": [1.5], "std": [0.02]},
    "target": {"mean": [0], "std": [0.05], "match": "at_most"},
}

# A short swing-up, whose angle, torque and cost are `unit`, `torque_unit` and `price` times the usual numbers.
SWING = {
    "states": ["theta", "omega"],
    "controls": ["u"],
    "parameters": {"unit": 1, "torque_unit": 1, "price": 1},
    "definitions": {"torque": "u/torque_unit"},
    "dynamics": {"theta": "unit*omega", "omega": "4*sin(theta/unit) + torque"},
    "diffusion": {"omega": ["0.04*torque"]},
    "cost": {"running": "price*torque^2"},
    "time": {"horizon": 2, "steps": 40},
    "initial": {"mean": ["-pi*unit", 0], "std": ["0.1*unit", 0.1]},
    "target": {"mean": [0, 0], "std": ["0.05*unit", 0.1]},
}


def shipped(name, overrides=None):
    return load_problem(SHIPPED / f"{name}.yaml", overrides)


def benchmark(name, overrides=None):
    [file] = (SHIPPED.parent / "benchmarks").glob(f"*/{name}.yaml")
    return load_problem(file, overrides)
