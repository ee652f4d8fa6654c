# The problem seir with a wider target and a larger risk, so seir's own policy meets it.
name: seir_looser
states: [S, E, I, N]
controls: [u]
parameters: {b: 0.525, d: 0.5, c: 0.001, e: 0.5, g: 0.1, a: 0.2}
dynamics: {S: b*N - d*S - c*S*I - u*S, E: c*S*I - (e + d)*E, I: e*E - (g + a + d)*I,
  N: (b - d)*N - a*I}
diffusion:
  S: [-0.05*c*S*I]
  E: [0.05*c*S*I]
cost: {running: 0.1*I + u}
time: {horizon: 20, steps: 100}
initial:
  mean: [1000, 100, 50, 1165]
  std: [30, 25, 12, 0]
target:
  states: [I]
  mean: [12]
  std: [1.45]
  match: at_most
constraints:
- {keep: u*S <= 125, risk: 0.06}
limits:
  u: [0, 0.9]
