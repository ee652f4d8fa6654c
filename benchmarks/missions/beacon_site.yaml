# Where should the beacon stand? Its range is measured more roughly from afar, and the rover must stop within 10 cm.
name: beacon_site
states: [x, y]
controls: [ux, uy]
parameters:
  east: {min: -5, max: 15}
  north: {min: 1, max: 8}
definitions:
  range: norm(x - east, y - north)
dynamics: {x: ux, y: uy}
diffusion:
  x: [0.02, 0]
  y: [0, 0.02]
sensors:
  beacon: {measures: range, std: 0.03 + 0.01*range^2}
cost:
  running: ux^2 + uy^2
time: {horizon: 10, steps: 25}
initial: {mean: [0, 0], std: [0.3, 0.3]}
target: {mean: [10, 0], std: [0.1, 0.1], match: at_most}
