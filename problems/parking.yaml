# A car at rest must move sideways, which its linearisation there cannot do at all.
name: parking
states: [x, y, heading, speed]
controls: [accel, steer]
parameters: {wheelbase: 2.5}
dynamics:
  x: speed*cos(heading)
  y: speed*sin(heading)
  heading: speed*tan(steer)/wheelbase
  speed: accel
noise: {heading: 0.005*speed, speed: 0.02}
cost:
  running: accel^2 + 4*steer^2
time: {horizon: 10, dt: 0.1}
initial: {mean: [0, 2, 0, 0], std: [0.1, 0.1, 0.02, 0]}
target: {mean: [0, 0, 0, 0], std: [0.05, 0.05, 0.02, 0.03], match: at_most}
limits: {steer: [-0.6, 0.6]}
