# A car passes four gates. One fixes only the mean, one only the spread, and the end is free.
name: slalom
states: [x, y, heading, v]
controls: [steer, accel]
dynamics:
  x: v*cos(heading)
  y: v*sin(heading)
  heading: v*steer/2.5
  v: accel
diffusion:
  heading: [0.01, 0]
  v: [0, 0.1]
cost:
  running: 20*steer^2 + accel^2
time: {horizon: 8, steps: 64}
initial: {mean: [0, 0, 0, 5], std: [0.3, 0.3, 0.03, 0.2]}
waypoints:
  - {at: 2, states: [x, y], mean: [10, 2], std: [0.3, 0.1], match: at_most}
  - {at: 4, states: [y], mean: [-2]}
  - {at: 5, states: [y, heading], std: [0.1, 0.03], match: at_most}
  - {at: 7, states: [x, y], mean: [33, 2], std: [0.2, 0.1]}
