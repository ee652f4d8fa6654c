# Goddard's rocket in scaled units.
name: goddard_scaled
states: [h, v, m]
controls: [T]
parameters:
  c: 0.5
  Dc: 310
  hc: 500
definitions:
  D: Dc*v^2*exp(-hc*(h-1))
dynamics:
  h: v
  v: (T-D)/m-1/h^2
  m: -T/c
diffusion:
  v: [0.02*D/m+0.002]
cost:
  running: 1e-5*T^2
  terminal: -100*(h-1)
time:
  horizon: 0.2
  steps: 100
initial:
  mean: [1, 0, 1]
  std: [1.0e-05, 0.0001, 0.002]
target:
  states: [m]
  mean: [0.6]
  std: [0.003]
  match: at_most
limits:
  T: [0, 3.5]
