# A cart on a stiffening spring, to be parked at a given place with a given spread.
# This file solves as it stands. Put your own system in its place, then:
#     covctl check FILE      shows the problem as covctl reads it
#     covctl solve FILE      finds the policy

description: Park a cart against a stiffening spring.

states: [x, v]
controls: [force]

# Constants. Each may use those above it, and any number below may be a formula in them.
# To try another value without editing: covctl solve FILE --set mass=2
parameters:
  mass: 1
  stiffness: 0.5
  gust: 0.05

# Optional names for parts of formulas, in states, controls, parameters and the time t.
definitions:
  spring: stiffness*(x + x^3)

# The model is dx = f dt + F dW. This is f: the rate of change of each state.
dynamics:
  x: v
  v: (force - spring)/mass

# This is F: a row for each noisy state, and a column for each independent source of noise.
diffusion:
  v: [gust/mass, 0.02*force/mass]

# The policy minimises the expected total.
cost:
  running: force^2
  # terminal: 10*v^2

# Any two of horizon, dt and steps. The control is held constant over each step.
time:
  horizon: 3
  steps: 60
  # scheme: sde      # or euler, or discrete for x[k+1] = f + F w

# A spread is `std`, or `covariance` as a matrix. The one at the start may be zero.
initial:
  mean: [0, 0]
  std: [0.1, 0.1]

target:
  # states: [x]      # aim for some states only, and shorten the lists below to match
  mean: [1, 0]
  std: [0.03, 0.05]
  match: equal       # or at_most, if a tighter spread is as good

# Inequalities that may be broken with a probability of at most `risk` at each step.
# constraints:
#   - {keep: v <= 0.7, risk: 0.01, during: [0, 3]}

# The actuator saturates here.
# limits:
#   force: [-1.5, 1.5]

# Controls or states, in t and the parameters, if the solver should start near a path that you know.
# guess:
#   force: 0.5
#   x: t/3

# The same names as the options of `covctl solve`.
# solver:
#   tolerance: 0.02
