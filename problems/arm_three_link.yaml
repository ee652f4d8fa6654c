# A three-link arm lifts its hand against gravity, written by its mass matrix. Angles count from the horizontal.
name: arm_three_link
states: {angle: 3, rate: 3}
controls: {torque: 3}
parameters:
  g: 9.81
  length: [0.4, 0.3, 0.2]
  mass: [2, 1.5, 1]  # at the end of each link
  # Row i: the lengths that lead from the shoulder to mass i.
  reach: "[[1, 0, 0], [1, 1, 0], [1, 1, 1]] @ diag(length)"
  inertia: transpose(reach) @ diag(mass) @ reach
  moment: mass @ reach
definitions:
  C: diag(cos(angle))
  S: diag(sin(angle))
  M: C @ inertia @ C + S @ inertia @ S
  centrifugal: (S @ inertia @ C - C @ inertia @ S) @ rate^2
  motors: [[1, -1, 0], [0, 1, -1], [0, 0, 1]]  # each pushes one link, and pushes back on the one before
  hand: [length @ cos(angle), length @ sin(angle)]
dynamics:
  angle: rate
  rate: solve(M, motors @ torque - centrifugal - g*C @ moment - 0.1*rate)
noise: {rate: 0.05}
cost:
  running: 0.01*torque @ torque + 0.1*rate @ rate
time: {horizon: 1.5, steps: 50}
initial:
  mean: {angle: -pi/2, rate: 0}
  std: {angle: 0.02, rate: 0.02}
target:
  states: [hand, rate]
  mean: {hand: [0.6, 0.3], rate: 0}
  std: {hand: 0.005, rate: 0.1}
  match: at_most
