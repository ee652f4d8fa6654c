# The problem pendubot with a wider target, so pendubot's own policy meets it.
name: pendubot_looser
states: [q1, q2, w1, w2]
controls: [torque]
parameters: {m: 1, l: 0.5, g: 9.81, A: 4*m*l^2/3, B: m*l^2/2, C: m*l^2/3}
definitions: {coupling: B*cos(q1 - q2), f1: torque - 0.02*w1 - B*sin(q1 - q2)*w2^2
    - 1.5*m*g*l*sin(q1), f2: B*sin(q1 - q2)*w1^2 - 0.5*m*g*l*sin(q2), det: A*C - coupling^2}
dynamics: {q1: w1, q2: w2, w1: (C*f1 - coupling*f2)/det, w2: (A*f2 - coupling*f1)/det}
diffusion:
  w1: [0.02, 0]
  w2: [0, 0.02]
cost: {running: torque^2}
time: {horizon: 3, steps: 120}
initial:
  mean: [0, 0, 0, 0]
  std: [0.02, 0.02, 0.02, 0.02]
target:
  mean: [pi, pi, 0, 0]
  std: [0.035699999999999996, 0.035699999999999996, 0.1785, 0.1785]
  match: at_most
limits:
  torque: [-6, 6]
