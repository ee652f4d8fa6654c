# A planar quadrotor turns a full flip between floor and ceiling, in the manner of Lupashin, Schoellig, Sherback and
# D'Andrea. The figures are made up, and the noise and dispersions are added.
name: quadrotor_flip
states: [x, z, th, vx, vz, w]
controls: [left, right]
parameters: {m: 0.5, arm: 0.17, J: 0.004, g: 9.81}
dynamics:
  x: vx
  z: vz
  th: w
  vx: -(left + right)*sin(th)/m
  vz: (left + right)*cos(th)/m - g
  w: arm*(right - left)/J
diffusion:
  vx: [0.03, 0, 0]
  vz: [0, 0.03, 0]
  w: [0, 0, 0.2]
cost:
  running: left^2 + right^2
time: {horizon: 2, steps: 100}
initial: {mean: [0, 1, 0, 0, 0, 0], std: [0.03, 0.03, 0.02, 0.05, 0.05, 0.1]}
target: {mean: [0, 1, 2*pi, 0, 0, 0], std: [0.03, 0.02, 0.03, 0.08, 0.05, 0.3], match: at_most}
constraints:
- {keep: z >= 0.7, risk: 0.005}
- {keep: z <= 1.8, risk: 0.005}
limits: {left: [0.3, 5], right: [0.3, 5]}
