# The textbook kinematic car weaves through three boxes that jut from alternate sides of a road.
# The layout is made up, and the noise and dispersions are added.
name: chicane
states: [x, y, psi, v]
controls: [a, steer]
dynamics:
  x: v*cos(psi)
  y: v*sin(psi)
  psi: v*tan(steer)/2.7
  v: a
diffusion:
  psi: [0.01, 0]
  v: [0, 0.1]
cost:
  running: a^2 + 0.2*(v^2*tan(steer)/2.7)^2 + steer^2
time: {horizon: 8, steps: 80}
initial: {mean: [0, 0, 0, 8], std: [0.3, 0.2, 0.02, 0.2]}
target: {mean: [64, 0, 0, 8], std: [0.3, 0.1, 0.02, 0.15], match: at_most}
constraints:
- keep: max(13 - x, x - 18, -6 - y, y - 1) >= 0
  risk: 0.01
- keep: max(29 - x, x - 34, -1 - y, y - 6) >= 0
  risk: 0.01
- keep: max(45 - x, x - 50, -6 - y, y - 1) >= 0
  risk: 0.01
- {keep: y <= 3.5, risk: 0.01}
- {keep: y >= -3.5, risk: 0.01}
limits: {a: [-4, 2], steer: [-0.5, 0.5]}
