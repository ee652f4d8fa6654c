# A low-thrust spiral over three turns to a circle 1.6 times as wide, on the least fuel: many short burns, as in
# Lawden's primer vector theory. The figures are made up, and the noise and dispersions are added.
name: spiral
states: [r, vr, vt, m]
controls: [ur, ut]
parameters: {thrust: 0.015, c: 1.5}
definitions:
  throttle: sqrt(ur^2 + ut^2)
dynamics:
  r: vr
  vr: vt^2/r - 1/r^2 + thrust*ur/m
  vt: -vr*vt/r + thrust*ut/m
  m: -thrust*throttle/c
diffusion:
  vr: [1.0e-4, 0]
  vt: [0, 1.0e-4]
cost:
  terminal: 1 - m
time: {horizon: 27, steps: 108}
initial: {mean: [1, 0, 1, 1], std: [0.001, 0.001, 0.001, 0]}
target: {states: [r, vr, vt], mean: [1.6, 0, 1/sqrt(1.6)], std: [0.002, 0.001, 0.001], match: at_most}
constraints:
- {keep: throttle <= 1, risk: 0.02}
