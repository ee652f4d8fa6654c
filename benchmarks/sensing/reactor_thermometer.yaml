# A stirred reactor moves to a new operating point. Only its temperature is measured, and the rate constant is uncertain.
name: reactor_thermometer
states: [c, T]
controls: [coolant]
parameters:
  k0: {mean: 7.2e10, std: 2e9}
definitions:
  rate: k0*exp(-8750/T)*c
dynamics:
  c: 1 - c - rate
  T: 350 - T + 209*rate + 2.09*(coolant - T)
diffusion:
  c: [0.005, 0]
  T: [0, 0.3]
sensors:
  thermometer: {measures: T, std: 0.2}
cost:
  running: (coolant - 300)^2
time: {horizon: 4, steps: 60}
initial: {mean: [0.877, 324.5], std: [0.02, 1]}
target: {mean: [0.5, 350], std: [0.02, 1], match: at_most}
limits:
  coolant: [280, 320]
