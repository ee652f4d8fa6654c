# Swing-up of a double pendulum that is driven at the elbow alone; q1 = 0 hangs down.
name: acrobot
states: [q1, q2, w1, w2]
controls: [torque]
parameters: {g: 9.81}
definitions:
  m11: 3.5 + cos(q2)
  m12: 1.25 + 0.5*cos(q2)
  det: 1.25*m11 - m12^2
  f1: 0.5*sin(q2)*w2*(2*w1 + w2) - 1.5*g*sin(q1) - 0.5*g*sin(q1 + q2)
  f2: torque - 0.5*sin(q2)*w1^2 - 0.5*g*sin(q1 + q2)
dynamics:
  q1: w1
  q2: w2
  w1: (1.25*f1 - m12*f2)/det
  w2: (m11*f2 - m12*f1)/det
diffusion:
  w1: [0.005, 0]
  w2: [0, 0.01]
cost:
  running: torque^2
time: {horizon: 5, dt: 0.025}
initial: {mean: [0, 0, 0, 0], std: [0.01, 0.01, 0.01, 0.01]}
target: {mean: [pi, 0, 0, 0], std: [0.03, 0.06, 0.1, 0.2], match: at_most}
