# Rao and Mease's hypersensitive problem: two thin boundary layers at the ends of a long rest.
# The noise and the wide dispersions are added, and the final spread is to be matched exactly.
name: hypersensitive
states: [x]
controls: [u]
dynamics:
  x: u - x^3
diffusion:
  x: [0.2]
cost:
  running: x^2 + u^2
time: {horizon: 50, steps: 200}
initial: {mean: [1], std: [0.7]}
target: {mean: [1.5], std: [0.07], match: equal}
