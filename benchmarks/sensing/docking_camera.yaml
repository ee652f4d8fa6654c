# A chaser approaches along a cone, by a camera's bearing and a range finder that is good only when near.
name: docking_camera
states: [x, y, vx, vy]
controls: [ax, ay]
parameters: {w: 0.00113}
dynamics:
  x: vx
  y: vy
  vx: 3*w^2*x + 2*w*vy + ax
  vy: -2*w*vx + ay
diffusion:
  vx: [1e-4 + 0.05*ax, 0]
  vy: [0, 1e-4 + 0.05*ay]
sensors:
  camera: {measures: "atan2(x, y)", std: 0.002}
  finder: {measures: "norm(x, y)", std: "0.02 + 0.01*norm(x, y)"}
cost:
  running: 1e6*(ax^2 + ay^2)
time: {horizon: 600, steps: 40}
initial: {mean: [10, 200, 0, 0], std: [3, 8, 0.02, 0.02], error_std: [1, 4, 0.01, 0.01]}
target: {mean: [0, 5, 0, -0.05], std: [0.1, 0.2, 0.005, 0.01], match: at_most}
constraints:
  - {keep: x <= 0.2*y, risk: 0.001}
  - {keep: x >= -0.2*y, risk: 0.001}
