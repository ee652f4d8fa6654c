# A craft flies round a box-shaped station on the least fuel, in the Clohessy-Wiltshire equations and SI units, in the
# manner of Richards, Schouwenaars, How and Feron. The figures are made up, and the noise and dispersions are added.
name: fly_around
states: [x, y, vx, vy]
controls: [ax, ay]
parameters: {n: 0.00113}
dynamics:
  x: vx
  y: vy
  vx: 3*n^2*x + 2*n*vy + ax
  vy: -2*n*vx + ay
diffusion:
  vx: [1.0e-4, 0]
  vy: [0, 1.0e-4]
cost:
  running: sqrt(ax^2 + ay^2)
time: {horizon: 1200, steps: 60}
initial: {mean: [0, -100, 0, 0], std: [1.5, 1.5, 0.003, 0.003]}
target: {mean: [0, 80, 0, 0], std: [0.5, 0.5, 0.003, 0.003], match: at_most}
constraints:
- keep: max(abs(x) - 55, abs(y) - 35) >= 0
  risk: 0.001
limits: {ax: [-0.003, 0.003], ay: [-0.003, 0.003]}
