# A motor turns a load on a soft shaft through a valve with a dead zone, of the kind in Tao and Kokotovic.
# The figures are made up, and the noise and dispersions are added.
name: dead_zone
states: [motor, load, wm, wl]
controls: [u]
definitions:
  drive: max(u - 0.3, 0) + min(u + 0.3, 0)
  shaft: 4*(motor - load) + 0.1*(wm - wl)
dynamics:
  motor: wm
  load: wl
  wm: (drive - shaft - 0.2*wm)/0.5
  wl: shaft - 0.1*wl
diffusion:
  wl: [0.01]
cost:
  running: u^2
time: {horizon: 5, steps: 50}
initial: {mean: [0, 0, 0, 0], std: [0.02, 0.02, 0.02, 0.02]}
target: {states: [load, wl], mean: [2, 0], std: [0.025, 0.025], match: at_most}
limits: {u: [-2, 2]}
