# A servo of unknown inertia and friction, with its state read exactly. Euler steps, as its firmware takes them.
name: motor_friction
states: [angle, speed]
controls: [current]
parameters:
  inertia: {mean: 0.01, std: 0.001}
  friction: {mean: 0.02, std: 0.005}
dynamics:
  angle: speed
  speed: (0.1*current - friction*tanh(speed/0.5) - 0.002*speed)/inertia
cost:
  running: current^2
time: {horizon: 1, steps: 50, scheme: euler}
initial: {mean: [0, 0], std: [0.01, 0]}
target: {mean: [3, 0], std: [0.005, 0.05], match: at_most}
limits:
  current: [-2.5, 2.5]
