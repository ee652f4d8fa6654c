# Swing-up of a double pendulum on a cart.
name: double_cart
states: [x, p1, p2, v, w1, w2]
controls: [a]
parameters:
  m11: 0.105
  m22: 0.0476
  k: 0.0354
  n1: 0.348
  n2: 0.1097
  g: 9.81
definitions:
  m12: k*cos(p1-p2)
  f1: n1*(g*sin(p1)+a*cos(p1))-k*sin(p1-p2)*w2^2-0.005*w1+0.005*(w2-w1)
  f2: n2*(g*sin(p2)+a*cos(p2))+k*sin(p1-p2)*w1^2-0.005*(w2-w1)
dynamics:
  x: v
  p1: w1
  p2: w2
  v: a
  w1: (m22*f1-m12*f2)/(m11*m22-m12^2)
  w2: (m11*f2-m12*f1)/(m11*m22-m12^2)
diffusion:
  w1: [0.01, 0]
  w2: [0, 0.01]
cost:
  running: a^2
time:
  horizon: 2.2
  steps: 220
initial:
  mean: [0, pi, pi, 0, 0, 0]
  std: [0.002, 0.005, 0.005, 0.005, 0.01, 0.01]
target:
  states: [x, p1, p2, v, w1, w2]
  mean: [0, 0, 0, 0, 0, 0]
  std: [0.05, 0.02, 0.02, 0.15, 0.2, 0.2]
  match: at_most
constraints:
- keep: x <= 0.8
  risk: 0.01
- keep: x >= -0.8
  risk: 0.01
limits:
  a: [-25, 25]
