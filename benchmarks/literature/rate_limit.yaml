# An unstable fighter pitches up through an actuator whose rate saturates, the hazard of Stein's "Respect the unstable".
# The figures are made up, and the noise and dispersions are added.
name: rate_limit
states: [alpha, q, theta, flap]
controls: [command]
dynamics:
  alpha: q - 1.2*alpha
  q: 30*alpha - 0.8*q + 25*flap
  theta: q
  flap: max(-0.7, min(0.7, 12*(command - flap)))
diffusion:
  alpha: [0.002]
cost:
  running: 10*(theta - 0.3)^2 + command^2
time: {horizon: 4, steps: 100}
initial: {mean: [0.02, 0, 0, 0], std: [0.004, 0.01, 0.01, 0]}
target: {states: [alpha, q, theta], mean: [0, 0, 0.3], std: [0.003, 0.015, 0.004], match: at_most}
constraints:
- {keep: alpha <= 0.2, risk: 0.01}
limits: {command: [-0.45, 0.45]}
