# The Bryson-Denham problem, from Bryson and Ho: turn back before a wall, and ride along it on the way.
# The noise and dispersions are added.
name: bryson_denham
states: [x, v]
controls: [a]
dynamics:
  x: v
  v: a
diffusion:
  v: [0.03]
cost:
  running: a^2/2
time: {horizon: 1, steps: 100}
initial: {mean: [0, 1], std: [0.005, 0.03]}
target: {mean: [0, -1], std: [0.002, 0.015], match: at_most}
constraints:
- {keep: x <= 1/9, risk: 0.001}
