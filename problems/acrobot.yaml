# Swing-up of a double pendulum that is driven at the elbow alone; q1 = 0 hangs down.
name: acrobot
states: [q1, q2, w1, w2]
controls: [torque]
parameters: {g: 9.81}
definitions:
  M: [[3.5 + cos(q2), 1.25 + 0.5*cos(q2)], [1.25 + 0.5*cos(q2), 1.25]]
  coriolis: 0.5*sin(q2)*[-w2*(2*w1 + w2), w1^2]
  weight: g*[1.5*sin(q1) + 0.5*sin(q1 + q2), 0.5*sin(q1 + q2)]
dynamics: [w1, w2, "solve(M, [0, torque] - coriolis - weight)"]
noise: {w1: 0.005, w2: 0.01}
cost:
  running: torque^2
time: {horizon: 5, dt: 0.025}
initial: {mean: [0, 0, 0, 0], std: [0.01, 0.01, 0.01, 0.01]}
target: {mean: [pi, 0, 0, 0], std: [0.03, 0.06, 0.1, 0.2], match: at_most}
