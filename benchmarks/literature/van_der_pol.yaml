# The Van der Pol oscillator with a floor under its rate, a standard test of path constraints.
# The target, noise and dispersions are added.
name: van_der_pol
states: [x, v]
controls: [u]
dynamics:
  x: v
  v: (1 - x^2)*v - x + u
diffusion:
  v: [0.03]
cost:
  running: x^2 + v^2 + u^2
time: {horizon: 5, steps: 100}
initial: {mean: [1, 0], std: [0.08, 0.05]}
target: {mean: [0, 0], std: [0.015, 0.02], match: at_most}
constraints:
- {keep: v >= -0.4, risk: 0.01}
limits: {u: [-0.3, 1]}
