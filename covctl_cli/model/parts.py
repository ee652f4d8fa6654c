"""The parts of a model's generated function. Each family has its values, then at +1 its first derivatives (after the
values), then at +2 its second derivatives; only entries that are not identically zero are written."""

DYNAMICS = 0  # the drift, and then the running cost
DIFFUSION = 3
TERMINAL = 6
CONSTRAINTS = 9  # the chance constraints, and then the finite limits
NOISE_RATE = 12  # Σ (∂F_ij/∂x_i)², with no derivatives
KINKS = 13  # the arguments of every kink, with no second derivatives
OUTPUTS = 16  # the definitions that a target names
SENSORS = 19  # what each sensor measures, and then each one's deviation; no second derivatives

FIRST, SECOND = 1, 2
