# Ramsey's growth model with linear utility: save all, follow the turnpike, then save for the capital to be left behind.
# The figures are made up, and the noise and wide dispersions are added.
name: ramsey
states: [k]
controls: [s]
definitions:
  output: k^0.35
dynamics:
  k: s*output - 0.08*k
diffusion:
  k: [0.04*k]
cost:
  running: -exp(-0.04*t)*(1 - s)*output
time: {horizon: 50, steps: 100}
initial: {mean: [2], std: [0.35]}
target: {mean: [7], std: [0.3], match: at_most}
limits: {s: [0, 1]}
