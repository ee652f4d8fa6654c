# A booster lands on one gimballed engine with the most mass left: a planar descent after Szmuk and Acikmese.
# The figures are made up, in SI units, and the noise and dispersions are added.
name: booster_landing
states: [x, z, th, vx, vz, w, m]
controls: [T, gimbal]
parameters: {g: 9.81, c: 2760, arm: 15, J: 3.0e+6}
dynamics:
  x: vx
  z: vz
  th: w
  vx: T*sin(th + gimbal)/m
  vz: T*cos(th + gimbal)/m - g
  w: -arm*T*sin(gimbal)/J
  m: -T/c
diffusion:
  vx: [0.1, 0, 0]
  vz: [0, 0.1, 0]
  w: [0, 0, 0.002]
cost:
  terminal: -m
time: {horizon: 22, steps: 88}
initial: {mean: [300, 1200, 0, -15, -90, 0, 30000], std: [5, 8, 0.01, 0.5, 1, 0.003, 100]}
target:
  states: [x, z, th, vx, vz, w]
  mean: [0, 3, 0, 0, -1, 0]
  std: [1, 0.5, 0.02, 0.5, 0.4, 0.02]
  match: at_most
constraints:
- {keep: abs(x) <= z + 5, risk: 0.01}
- {keep: abs(th) <= 0.35, risk: 0.01}
limits: {T: [200000, 600000], gimbal: [-0.15, 0.15]}
