# A probe meets a body on a higher orbit. The solver picks when to leave, and when to arrive.
name: intercept
states: [x, y, vx, vy]
controls: [dvx, dvy]
parameters:
  wait: {min: 0.2, max: 4}
  flight: {min: 2, max: 6}
  phase: 1.6 + (wait + flight + 0.05)/1.5^1.5
dynamics:
  x: vx
  y: vy
  vx: -x/norm(x, y)^3
  vy: -y/norm(x, y)^3
impulses:
  at: [wait, wait + flight/2, wait + flight]
  jump: {vx: dvx, vy: dvy}
  diffusion:
    vx: [0.005*dvx]
    vy: [0.005*dvy]
  cost: norm(dvx, dvy)
time: {grid: [0, wait, wait + flight/2, wait + flight, wait + flight + 0.05]}
initial: {mean: [1, 0, 0, 1], std: [1e-4, 1e-4, 1e-4, 1e-4]}
target:
  mean: [1.5*cos(phase), 1.5*sin(phase), -sin(phase)/sqrt(1.5), cos(phase)/sqrt(1.5)]
  std: [2e-3, 2e-3, 2e-3, 2e-3]
  match: at_most
