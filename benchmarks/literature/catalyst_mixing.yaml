# Gunn and Thomas's blend of two catalysts along a tube, as in the COPS test set: bang, singular, bang.
# The target, noise and dispersions are added.
name: catalyst_mixing
states: [a, b]
controls: [u]
dynamics:
  a: u*(10*b - a)
  b: u*(a - 10*b) - (1 - u)*b
diffusion:
  a: [-0.003*a]
  b: [0.02*b]
cost:
  terminal: a + b - 1
time: {horizon: 1, steps: 100}
initial: {mean: [1, 0], std: [0.005, 0]}
target: {states: [a], mean: [0.905], std: [0.003], match: at_most}
limits: {u: [0, 1]}
