# Two tanks that drain by Torricelli's law. The cheapest path runs them nearly dry, where sqrt stops being real.
name: tanks
states: [upper, lower]
controls: [pump]
parameters: {outlet: 0.3}
dynamics:
  upper: pump - outlet*sqrt(upper)
  lower: outlet*(sqrt(upper) - sqrt(lower))
noise: {upper: 0.01, lower: 0.005}
cost:
  running: pump^2
time: {horizon: 20, dt: 0.25}
initial: {mean: [0.3, 0.2], std: [0.03, 0.02]}
target: {mean: [1, 0.8], std: [0.02, 0.015], match: at_most}
