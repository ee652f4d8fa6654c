# A two-link arm reaches in a horizontal plane. Each torque brings noise in proportion to itself, as muscles do.
name: arm
states: [shoulder, elbow, w1, w2]
controls: [t1, t2]
parameters: {a1: 0.16, a2: 0.048, a3: 0.045, friction: 0.05, noise: 0.02}
definitions:
  M: [[a1 + 2*a2*cos(elbow), a3 + a2*cos(elbow)], [a3 + a2*cos(elbow), a3]]
  coriolis: a2*sin(elbow)*[-w2*(2*w1 + w2), w1^2]
dynamics: [w1, w2, "solve(M, [t1, t2] - coriolis - friction*[w1 + w2/2, w2 + w1/2])"]
diffusion: "[[zeros(2, 2)], [noise*solve(M, diag([t1, t2]))]]"
cost:
  running: t1^2 + t2^2
time: {horizon: 0.6, dt: 0.01}
initial: {mean: [pi/4, pi/2, 0, 0], std: [0.02, 0.02, 0, 0]}
target: {mean: [1.4, 0.8, 0, 0], std: [0.01, 0.01, 0.2, 0.2], match: at_most}
