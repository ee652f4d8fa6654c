# A cart on a stiffening spring, to be parked at a given place with a given spread.
# This file solves as it stands. Put your own system in its place, then:
#     covctl check FILE      shows the problem as covctl reads it
#     covctl solve FILE      finds the policy

description: Park a cart against a stiffening spring.

# For vectors, give each name its length, as in {r: 3, v: 3}, and write r[0] or A @ r.
states: [x, v]
controls: [force]

# Constants. They may use each other, and any number below may be a formula in them.
# To try another value without editing: covctl solve FILE --set mass=2
# A value may be uncertain, as {mean: 1, std: 0.05}, or the solver's to choose, as {min: 1, max: 5}.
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
# Where each state has a source of its own, `noise: {x: 0.01, v: 0.05}` is shorter.
diffusion:
  v: [gust/mass, 0.02*force/mass]

# Without sensors, the controller knows the state exactly.
# sensors: {position: {measures: x, std: 0.01}}

# Jumps of the state at grid times, such as burns.
# impulses: {at: [0, 1.5], jump: {v: 0.1*force}, cost: 0.1*abs(force)}

# The policy minimises the expected total.
cost:
  running: force^2
  # terminal: 10*v^2
  # quantile: 0.99   # minimise the cost that 99 paths in 100 stay within

# Any two of horizon, dt and steps, or a `grid` that lists the times. The control is held constant over each step.
time:
  horizon: 3
  steps: 60
  # scheme: sde      # or euler, or discrete for x[k+1] = f + F w

# A spread is `std`, or `covariance` as a matrix. The one at the start may be zero.
initial:
  mean: [0, 0]
  std: [0.1, 0.1]
  # error_std: [0.02, 0.02]      # with sensors: how well the start is known

# Targets on the way.
# waypoints: [{at: 1.5, states: [x], mean: [0.5]}]

# Leave out the mean or the spread to leave it free, or the whole target.
target:
  # states: [x]      # aim for some states only, and shorten the lists below to match
  mean: [1, 0]
  std: [0.03, 0.05]
  match: equal       # or at_most, if a tighter spread is as good

# Inequalities that may be broken with a probability of at most `risk` at each step, or `over: path`.
# constraints:
#   - {keep: v <= 0.7, risk: 0.01, during: [0, 3]}

# The actuator saturates here. For a limit on a norm, write thruster: {norm: [ax, ay], max: 1}.
# limits:
#   force: [-1.5, 1.5]

# Controls or states, in t and the parameters, if the solver should start near a path that you know.
# guess:
#   force: 0.5
#   x: t/3

# The same names as the options of `covctl solve`.
# solver:
#   tolerance: 0.02
