# A robot can fix its position only near a landmark that lies off its way, and must then thread a gate.
name: landmark
states: [x, y, heading]
controls: [speed, turn]
definitions:
  blur: 0.02 + 0.1*((x - 3)^2 + (y - 2.5)^2)
dynamics:
  x: speed*cos(heading)
  y: speed*sin(heading)
  heading: turn
diffusion:
  x: [0.01, 0, 0]
  y: [0, 0.01, 0]
  heading: [0, 0, 0.004]
sensors:
  east: {measures: x, std: blur}
  north: {measures: y, std: blur}
  compass: {measures: heading, std: 0.02}
cost:
  running: speed^2 + turn^2
time: {horizon: 10, steps: 40}
initial: {mean: [0, 0, 0], std: [0.4, 0.4, 0.03]}
target: {states: [x, y], mean: [8, 0], std: [0.1, 0.1], match: at_most}
constraints:
  - {keep: y <= 0.4, risk: 0.01, during: [9, 10]}
