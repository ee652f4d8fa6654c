# Goddard's rocket climbs as high as its fuel allows, by way of a singular arc. Figures after the COPS test set.
# The noise and dispersions are added.
name: goddard
states: [h, v, m]
controls: [T]
definitions:
  D: 310*v^2*exp(-500*(h - 1))
dynamics:
  h: v
  v: (T - D)/m - 1/h^2
  m: -T/0.5
diffusion:
  v: [0.005, 0]
  m: [0, 0.001*T]
cost:
  terminal: 1 - h
time: {horizon: 0.2, steps: 100}
initial: {mean: [1, 0, 1], std: [0, 0, 0.004]}
target: {states: [m], mean: [0.6], std: [0.001], match: at_most}
limits: {T: [0, 3.5]}
