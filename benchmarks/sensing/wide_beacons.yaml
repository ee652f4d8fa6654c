# beacons, from a start that is known so poorly that the paths have heavy tails.
name: wide_beacons
states: [x, y, heading]
controls: [speed, turn]
parameters:
  bias: {mean: 0, std: 0.03}
dynamics:
  x: speed*cos(heading)
  y: speed*sin(heading)
  heading: turn + bias
diffusion:
  x: [0.01*speed*cos(heading), 0]
  y: [0.01*speed*sin(heading), 0]
  heading: [0, 0.01]
sensors:
  first: {measures: "norm(x - 1, y - 5)", std: 0.08}
  second: {measures: "norm(x - 9, y - 4)", std: 0.08, every: 2}
cost:
  running: (speed - 1)^2 + turn^2
time: {horizon: 8, steps: 40}
initial: {mean: [0, 0, 0], std: [0.7, 0.7, 0.25]}
target: {states: [x, y], mean: [8, 0], std: [0.12, 0.1], match: at_most}
constraints:
  - {keep: (x - 4)^2 + (y + 0.4)^2 >= 1, risk: 0.01}
