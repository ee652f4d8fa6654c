# The narrow passage of motion planning: a wall thinner than one step's travel, with a door off to the side.
# The layout is made up, and the noise and dispersions are added.
name: door
states: [x, y, vx, vy]
controls: [ax, ay]
dynamics:
  x: vx
  y: vy
  vx: ax
  vy: ay
diffusion:
  vx: [0.04, 0]
  vy: [0, 0.04]
cost:
  running: ax^2 + ay^2
time: {horizon: 10, steps: 50}
initial: {mean: [0, 0, 0, 0], std: [0.15, 0.15, 0.02, 0.02]}
target: {mean: [10, 0, 0, 0], std: [0.1, 0.1, 0.06, 0.06], match: at_most}
constraints:
- keep: max(abs(x - 5) - 0.125, 0.4 - abs(y - 2.5)) >= 0
  risk: 0.01
limits: {ax: [-2, 2], ay: [-2, 2]}
