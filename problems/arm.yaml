# A two-link arm reaches in a horizontal plane. Each torque brings noise in proportion to itself, as muscles do.
name: arm
states: [shoulder, elbow, w1, w2]
controls: [t1, t2]
parameters: {a1: 0.16, a2: 0.048, a3: 0.045, friction: 0.05, noise: 0.02}
definitions:
  m11: a1 + 2*a2*cos(elbow)
  m12: a3 + a2*cos(elbow)
  det: m11*a3 - m12^2
  f1: t1 + a2*sin(elbow)*w2*(2*w1 + w2) - friction*(w1 + w2/2)
  f2: t2 - a2*sin(elbow)*w1^2 - friction*(w2 + w1/2)
dynamics:
  shoulder: w1
  elbow: w2
  w1: (a3*f1 - m12*f2)/det
  w2: (m11*f2 - m12*f1)/det
diffusion:
  w1: [noise*a3*t1/det, -noise*m12*t2/det]
  w2: [-noise*m12*t1/det, noise*m11*t2/det]
cost:
  running: t1^2 + t2^2
time: {horizon: 0.6, dt: 0.01}
initial: {mean: [pi/4, pi/2, 0, 0], std: [0.02, 0.02, 0, 0]}
target: {mean: [1.4, 0.8, 0, 0], std: [0.01, 0.01, 0.2, 0.2], match: at_most}
