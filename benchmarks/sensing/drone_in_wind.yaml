# A planar quadrotor with an unknown payload crosses in an unknown wind, with a slow position fix and a fast tilt sensor.
name: drone_in_wind
states: [x, z, tilt, vx, vz, spin]
controls: [thrust, torque]
parameters:
  mass: {mean: 1, std: 0.05}
  wind: {mean: 0, std: 1}
dynamics:
  x: vx
  z: vz
  tilt: spin
  vx: (-thrust*sin(tilt) - 0.2*(vx - wind))/mass
  vz: (thrust*cos(tilt) - 0.2*vz)/mass - 9.81
  spin: torque/0.02
diffusion:
  vx: [0.05, 0, 0]
  vz: [0, 0.05, 0]
  spin: [0, 0, 0.1]
sensors:
  east: {measures: x, std: 0.05, every: 3}
  height: {measures: z, std: 0.03}
  level: {measures: tilt, std: 0.01}
  gyro: {measures: spin, std: 0.02}
cost:
  running: (thrust - 9.81)^2 + 200*torque^2
time: {horizon: 4, steps: 50}
initial: {mean: [0, 1, 0, 0, 0, 0], std: [0.1, 0.1, 0.02, 0.05, 0.05, 0.05]}
target: {states: [x, z, vx, vz], mean: [4, 2, 0, 0], std: [0.1, 0.06, 0.15, 0.12], match: at_most}
limits:
  thrust: [0, 16]
guess: {thrust: 9.81}
