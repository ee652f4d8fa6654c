# A cart carries an upright pole one metre. Two encoders give the positions, and the pole's length is known to 5%.
name: cartpole_encoders
states: [x, v, angle, rate]
controls: [a]
parameters:
  length: {mean: 0.6, std: 0.03}
dynamics:
  x: v
  v: a
  angle: rate
  rate: (9.81*sin(angle) - a*cos(angle))/length
diffusion:
  rate: [0.03]
sensors:
  track: {measures: x, std: 0.002}
  hinge: {measures: angle, std: 0.003}
cost:
  running: a^2
time: {horizon: 3, steps: 60}
initial: {mean: [0, 0, 0, 0], std: [0.05, 0.02, 0.02, 0.02]}
target: {mean: [1, 0, 0, 0], std: [0.04, 0.08, 0.02, 0.08], match: at_most}
limits:
  a: [-4, 4]
