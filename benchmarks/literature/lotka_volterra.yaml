# Sager's Lotka-Volterra fishing problem, relaxed: calm the cycle with a control that acts one way and costs nothing.
# The target, noise and wide dispersions are added.
name: lotka_volterra
states: [prey, predator]
controls: [w]
dynamics:
  prey: prey*(1 - predator - 0.4*w)
  predator: predator*(prey - 1 - 0.2*w)
diffusion:
  prey: [0.015*prey, 0]
  predator: [0, 0.015*predator]
cost:
  running: (prey - 1)^2 + (predator - 1)^2
time: {horizon: 12, steps: 120}
initial: {mean: [0.5, 0.7], std: [0.08, 0.1]}
target: {mean: [1, 1], std: [0.06, 0.06], match: at_most}
limits: {w: [0, 1]}
