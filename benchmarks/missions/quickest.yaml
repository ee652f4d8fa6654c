# The quickest move of a cart whose push is limited. With no noise it would take 2 s.
name: quickest
states: [x, v]
controls: [a]
parameters:
  T: {min: 0.5, max: 10}
dynamics: {x: v, v: a}
diffusion:
  v: [0.02]
cost: {running: 1}
time: {horizon: T, steps: 40}
initial: {mean: [0, 0], std: [0.02, 0.02]}
target: {mean: [1, 0], std: [0.02, 0.03], match: at_most}
limits:
  a: [-1, 1]
