# A drone passes between two rocks. Only one flight in ten thousand may ever touch either.
name: two_rocks
states: [x, y, vx, vy]
controls: [ax, ay]
dynamics: {x: vx, y: vy, vx: ax, vy: ay}
diffusion:
  vx: [0.05, 0]
  vy: [0, 0.05]
cost:
  running: ax^2 + ay^2
time: {horizon: 6, steps: 40}
initial: {mean: [0, 0, 0, 0], std: [0.15, 0.15, 0.05, 0.05]}
target: {mean: [10, 0, 0, 0], std: [0.2, 0.2, 0.1, 0.1], match: at_most}
constraints:
  - {keep: ["(x - 3)^2 + (y + 0.7)^2 >= 1", "(x - 7)^2 + (y - 0.8)^2 >= 1"], risk: 1e-4, over: path}
limits:
  rotors: {norm: [ax, ay], max: 1.7}
