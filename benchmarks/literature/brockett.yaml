# Brockett's nonholonomic integrator must gain height and return to its axis, where no control moves it upward.
# The noise and the wide dispersions are added.
name: brockett
states: [x, y, z]
controls: [u, v]
dynamics:
  x: u
  y: v
  z: x*v - y*u
diffusion:
  x: [0.05, 0, 0]
  y: [0, 0.05, 0]
  z: [0, 0, 0.03]
cost:
  running: u^2 + v^2
time: {horizon: 1, steps: 50}
initial: {mean: [0, 0, 0], std: [0.15, 0.15, 0.2]}
target: {mean: [0, 0, 1], std: [0.04, 0.04, 0.06], match: at_most}
