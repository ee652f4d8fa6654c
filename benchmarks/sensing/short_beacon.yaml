# A robot must pass a beacon that is of use only within a metre or two, well off its way.
name: short_beacon
states: [x, y, h]
controls: [v, w]
definitions: {d: "norm(x - 4, y - 4)"}
dynamics: {x: v*cos(h), y: v*sin(h), h: w}
noise: {x: 0.005, y: 0.005, h: 0.003}
sensors:
  range: {measures: d, std: 0.02 + 0.01*d^4}
  bearing: {measures: "atan2(y - 4, x - 4)", std: 0.02 + 0.01*d^4}
  compass: {measures: h, std: 0.01}
cost: {running: v^2 + w^2}
time: {horizon: 12, steps: 40}
initial: {mean: [0, 0, 0], std: [0.3, 0.3, 0.02]}
target: {states: [x, y], mean: [8, 0], std: [0.08, 0.08], match: at_most}
