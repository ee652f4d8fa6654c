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


# Every kind of term at once: curvature, noise that depends on z, time, kinks, saturation and curved constraints.
ROUGH = {
    "states": ["x", "y"],
    "controls": ["u", "w"],
    "parameters": {"carry": 0},
    "dynamics": {"x": "carry*x + 0.2*y + 0.3*w + 0.05*sin(x*u + t)", "y": "carry*y + 0.4*u - 0.1*x - 0.05*abs(y)*y"},
    "diffusion": {"x": [0.03, "0.03*x*y"], "y": ["0.04*sin(u + t)", 0.05]},
    "cost": {"running": "u^2 + w^2 + 0.3*norm(u, w) + (1 + t)*y^2", "terminal": "exp(0.5*x) + (x - y)^2"},
    "time": {"horizon": 4, "steps": 8},
    "initial": {"mean": [0.7, -0.5], "std": [0.2, 0.2]},
    "target": {"mean": [0, 0.2], "std": [0.16, 0.16], "match": "at_most"},
    "constraints": [{"keep": "x^2 + y^2 <= 1.3", "risk": 0.01}, {"keep": "u^2 + w^2 <= 2", "risk": 0.02}],
    "limits": {"w": [-0.35, 0.35]},
}

# And with them, every part of a mission and of a filter.
ROUGH_MISSION = ROUGH | {
    "parameters": {"carry": 0, "pull": {"mean": 0.1, "std": 0.02}},
    "definitions": {"reach": "x + 0.2*y^2 + pull"},
    "dynamics": ROUGH["dynamics"] | {"y": "carry*y + 0.4*u - pull*x - 0.05*abs(y)*y"},
    "sensors": {
        "range": {"measures": "norm(x - 2, y)", "std": "0.03 + 0.02*y^2"},
        "sideways": {"measures": "y + 0.1*sin(t)*x", "std": 0.04, "every": 2},
    },
    "impulses": {
        "at": [0.4, 2],
        "jump": {"x": "0.1*w*cos(y)"},
        "diffusion": {"x": ["0.02*w"]},
        "cost": "0.1*(w - x)^2",
    },
    "cost": ROUGH["cost"] | {"quantile": 0.9},
    "target": ROUGH["target"] | {"std": [0.22, 0.22]},
    "time": {"grid": [0, 0.4, 1, 1.5, 2, 2.7, 3, 3.5, 4]},
    "initial": ROUGH["initial"] | {"error_std": [0.1, 0.15]},
    "waypoints": [
        {"at": 1.5, "states": ["reach"], "mean": [0.55]},
        {"at": 2.7, "states": ["reach", "y"], "std": [0.22, 0.22], "match": "at_most"},
    ],
    "constraints": [
        {"keep": "x^2 + y^2 <= 1.3", "risk": 0.02, "over": "path"},
        {"keep": ["u <= 1.1", "w - y >= -1.1"], "risk": 0.02},
    ],
    "limits": ROUGH["limits"] | {"both": {"norm": ["u", "w"], "max": 1.0}},
}


def shipped(name, overrides=None):
    return load_problem(SHIPPED / f"{name}.yaml", overrides)


def benchmark(name, overrides=None):
    [file] = (SHIPPED.parent / "benchmarks").glob(f"*/{name}.yaml")
    return load_problem(file, overrides)
