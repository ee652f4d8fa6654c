# A boat must close on a buoy of unknown range, and measures only its bearing. Heading straight for it reveals nothing.
name: bearings_only
states: [x, y]
controls: [ux, uy]
dynamics: {x: ux, y: uy}
diffusion:
  x: [0.01, 0]
  y: [0, 0.01]
sensors:
  bearing: {measures: "atan2(y, x)", std: 0.01}
cost:
  running: ux^2 + uy^2
time: {horizon: 10, steps: 30}
initial: {mean: [10, 0], std: [0.8, 0.3]}
target: {mean: [4, 0], std: [0.2, 0.1], match: at_most}
