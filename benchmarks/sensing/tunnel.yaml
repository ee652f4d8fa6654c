# A car changes lane while its satellite fix drops out. A biased gyro and a rough odometer carry it through.
name: tunnel
states: [x, y, heading, speed]
controls: [steer, accel]
parameters:
  slip: {mean: 0, std: 0.004}
  scale: {mean: 1, std: 0.02}
dynamics:
  x: speed*cos(heading)
  y: speed*sin(heading)
  heading: speed*tan(steer + slip)/2.7
  speed: accel
diffusion:
  heading: [0.003, 0]
  speed: [0, 0.1]
sensors:
  east: {measures: x, std: 0.5, during: [0, 4], every: 2}
  north: {measures: y, std: 0.3, during: [0, 4], every: 2}
  compass: {measures: heading, std: 0.01}
  odometer: {measures: scale*speed, std: 0.05}
cost:
  running: 400*steer^2 + accel^2
time: {horizon: 8, steps: 40}
initial: {mean: [0, 0, 0, 10], std: [1, 0.4, 0.02, 0.3]}
target: {states: [y, heading, speed], mean: [3.5, 0, 10], std: [0.3, 0.02, 0.25], match: at_most}
constraints:
  - {keep: y <= 4.4, risk: 0.01}
