# A lunar lander of uncertain mass and thrust, with a radar altimeter whose noise grows with the height.
name: radar_landing
states: [h, v, m]
controls: [thrust]
parameters:
  efficiency: {mean: 1, std: 0.02}
dynamics:
  h: v
  v: efficiency*thrust/m - 1.62
  m: -thrust/3000
diffusion:
  v: [2e-5*thrust]
sensors:
  radar: {measures: h, std: 0.1 + 0.01*h}
cost:
  running: (thrust/1000)^2
time: {horizon: 40, steps: 40}
initial: {mean: [600, -30, 1000], std: [15, 1, 15]}
target: {states: [h, v], mean: [5, -1], std: [0.5, 0.2], match: at_most}
limits:
  thrust: [500, 3200]
