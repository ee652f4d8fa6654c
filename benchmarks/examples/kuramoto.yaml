# Six coupled oscillators, two of them driven.
name: kuramoto
states: [p0, p1, p2, p3, p4, p5]
controls: [u0, u1]
parameters:
  Kc: 1
dynamics:
  p0: 0.3+Kc*(sin(p1-p0)+sin(p5-p0))+u0
  p1: -0.2+Kc*(sin(p2-p1)+sin(p0-p1))
  p2: 0.1+Kc*(sin(p3-p2)+sin(p1-p2))
  p3: -0.3+Kc*(sin(p4-p3)+sin(p2-p3))+u1
  p4: 0.25+Kc*(sin(p5-p4)+sin(p3-p4))
  p5: -0.15+Kc*(sin(p0-p5)+sin(p4-p5))
diffusion:
  p0: [0.05, 0, 0, 0, 0, 0]
  p1: [0, 0.05, 0, 0, 0, 0]
  p2: [0, 0, 0.05, 0, 0, 0]
  p3: [0, 0, 0, 0.05, 0, 0]
  p4: [0, 0, 0, 0, 0.05, 0]
  p5: [0, 0, 0, 0, 0, 0.05]
cost:
  running: u0^2+u1^2
time:
  horizon: 15
  steps: 150
initial:
  mean: [-2.618, -1.5708, -0.5236, 0.5236, 1.5708, 2.618]
  std: [0.1, 0.1, 0.1, 0.1, 0.1, 0.1]
target:
  states: [p0, p3, p1, p4]
  mean: [0, 0, -0.1, 0.1]
  std: [0.03, 0.03, 0.1, 0.1]
  match: at_most
