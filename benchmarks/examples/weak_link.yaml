# A motor warms up, and the heat barely moves the cart. Its limit is far above anything reached.
name: weak_link
states: [x, heat]
controls: [u]
parameters: {eps: 1.0e-7}
dynamics:
  x: u + eps*heat
  heat: u - heat
diffusion: {x: [0.02]}
cost: {running: u^2}
time: {horizon: 2, steps: 20}
initial: {mean: [0, 0], std: [0.05, 0.01]}
target: {states: [x], mean: [1], std: [0.03], match: at_most}
constraints:
  - {keep: heat <= 2, risk: 0.01}
