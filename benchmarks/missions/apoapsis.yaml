# Three burns raise an orbit's apoapsis and leave its periapsis low. Where the satellite is on it does not matter.
name: apoapsis
states: [x, y, vx, vy]
controls: [dvx, dvy]
definitions:
  r: norm(x, y)
  energy: (vx^2 + vy^2)/2 - 1/r
  eccentricity: sqrt(1 + 2*energy*(x*vy - y*vx)^2)
  apoapsis: -(1 + eccentricity)/(2*energy)
dynamics: {x: vx, y: vy, vx: -x/r^3, vy: -y/r^3}
impulses:
  at: [0, 0.5, 2]
  jump: {vx: dvx, vy: dvy}
  diffusion:
    vx: [0.02*dvx]
    vy: [0.02*dvy]
  cost: norm(dvx, dvy)
time: {horizon: 3, steps: 12}
initial: {mean: [1, 0, 0, 1.05], std: [1e-3, 1e-3, 1e-3, 1e-3]}
target: {states: [apoapsis], mean: [2], std: [0.003], match: at_most}
