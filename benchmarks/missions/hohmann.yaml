# Two burns take a satellite to a circular orbit 1.5 times as high. The solver picks the time between them.
name: hohmann
states: [r, vr, vt]
controls: [dvr, dvt]
parameters:
  T: {min: 2, max: 7}
dynamics:
  r: vr
  vr: vt^2/r - 1/r^2
  vt: -vr*vt/r
impulses:
  at: [0, T]
  jump: {vr: dvr, vt: dvt}
  diffusion:
    vt: [0.002*dvt]
  cost: norm(dvr, dvt)
time: {grid: [0, T, T + 0.1]}
initial: {mean: [1, 0, 1], std: [1e-5, 1e-5, 1e-5]}
target: {mean: [1.5, 0, 1/sqrt(1.5)]}
