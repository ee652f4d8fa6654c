# A Mars lander touches down on the least fuel. The solver picks the flight time; the engine's total thrust is limited.
name: least_fuel_landing
states: [x, h, vx, vh, m]
controls: [tx, th]
parameters:
  T: {min: 30, max: 100}
  g: 3.71
  ve: 2200
definitions:
  thrust: norm(tx, th)
dynamics:
  x: vx
  h: vh
  vx: tx/m
  vh: th/m - g
  m: -thrust/ve
noise: {vx: 0.05, vh: 0.05}
cost:
  running: thrust/ve
time: {horizon: T, steps: 40}
initial: {mean: [1500, 2000, -40, -70, 1900], std: [30, 20, 1, 1, 0]}
target: {states: [x, h, vx, vh], mean: [0, 5, 0, -1], std: [3, 1, 0.4, 0.3], match: at_most}
constraints:
  - {keep: h >= 0, risk: 0.001, over: path}
limits:
  engine: {norm: [tx, th], max: 16000}
