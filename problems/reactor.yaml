# An exothermic stirred tank, moved to its unstable middle steady state. In mol/l, kelvin and minutes.
name: reactor
states: [conc, temp]
controls: [coolant]
parameters: {flow: 1, feed: 1, feed_temp: 350, k0: 7.2e10, activation: 8750, heat: 209.2, transfer: 2.092}
definitions:
  rate: k0*exp(-activation/temp)*conc
dynamics:
  conc: flow*(feed - conc) - rate
  temp: flow*(feed_temp - temp) + heat*rate + transfer*(coolant - temp)
noise: {conc: 0.005, temp: 0.5}
cost:
  running: (coolant - 300)^2
time: {horizon: 3, steps: 60}
initial: {mean: [0.877, 324.5], std: [0.01, 1]}
target: {mean: [0.5, 350], std: [0.008, 0.6], match: at_most}
