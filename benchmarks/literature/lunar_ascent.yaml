# From the Moon's surface to orbit with the most mass left, in SI units; the figures are roughly those of Apollo's
# ascent stage, with a throttle. The noise and dispersions are added.
name: lunar_ascent
states: [h, vr, vt, m]
controls: [T, pitch]
parameters: {R: 1737400, mu: 4.9028e+12, c: 3050}
definitions:
  r: R + h
dynamics:
  h: vr
  vr: T*sin(pitch)/m - mu/r^2 + vt^2/r
  vt: T*cos(pitch)/m - vr*vt/r
  m: -T/c
diffusion:
  vr: [0.02*T/m, 0]
  vt: [0, 0.02*T/m]
cost:
  terminal: -m
time: {horizon: 500, steps: 100}
initial: {mean: [0, 0, 0, 4900], std: [0, 0, 0, 20]}
target: {states: [h, vr, vt], mean: [18000, 10, 1685], std: [50, 0.7, 0.7], match: at_most}
constraints:
- {keep: h >= 2*t, risk: 0.001}
limits: {T: [0, 15600], pitch: [-1, pi/2]}
