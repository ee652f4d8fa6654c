# Powered descent on Mars. The cost is the fuel, which is linear in the thrust, and the final mass is left free.
name: landing
states: [x, h, vx, vh, mass]
controls: [thrust, tilt]
parameters: {g: 3.71, exhaust: 2000, gust: 0.1}
dynamics:
  x: vx
  h: vh
  vx: thrust*sin(tilt)/mass
  vh: thrust*cos(tilt)/mass - g
  mass: -thrust/exhaust
noise: {vx: gust, vh: gust}
cost:
  running: thrust/exhaust
time: {horizon: 50, dt: 1}
initial: {mean: [-1000, 1500, 30, -60, 1900], std: [20, 10, 1, 1, 5]}
target: {states: [x, h, vx, vh], mean: [0, 20, 0, -1], std: [3, 2, 0.5, 0.5], match: at_most}
constraints:
  - {keep: h >= 0, risk: 0.01}
limits: {thrust: [5000, 14000]}
