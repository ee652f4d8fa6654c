# Jacobson and Lele's problem: nearly free control under a bound that moves with time.
# The target, which is to be matched exactly, the noise and the dispersions are added.
name: jacobson_lele
states: [x, v]
controls: [u]
dynamics:
  x: v
  v: u - v
diffusion:
  v: [0.1]
cost:
  running: x^2 + v^2 + 0.005*u^2
time: {horizon: 1, steps: 100}
initial: {mean: [0, -1], std: [0.05, 0.1]}
target: {states: [x], mean: [-0.22], std: [0.015], match: equal}
constraints:
- {keep: v <= 8*(t - 0.5)^2 - 0.5, risk: 0.01}
