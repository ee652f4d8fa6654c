# A bound that keeps the state inside, with no spread.
name: keep_in
states: [x, v]
controls: [u]
dynamics: {x: v, v: u - 400*x}
cost: {running: (x - 2)^2 + 1e-6*u^2}
time: {horizon: 2, steps: 10}
initial: {mean: [0, 0], std: [0, 0]}
constraints:
  - {keep: x^2 <= 1, risk: 0.05}
