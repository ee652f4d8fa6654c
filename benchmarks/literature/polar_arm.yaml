# The robot arm of the COPS test set, given 11 s where 9.14 s is the least, on the least total impulse.
# The noise and dispersions are added.
name: polar_arm
states: [rho, th, phi, vrho, vth, vphi]
controls: [urho, uth, uphi]
parameters: {L: 5}
definitions:
  inertia: ((L - rho)^3 + rho^3)/3
dynamics:
  rho: vrho
  th: vth
  phi: vphi
  vrho: urho/L
  vth: uth/(inertia*sin(phi)^2)
  vphi: uphi/inertia
diffusion:
  vrho: [0.003, 0, 0]
  vth: [0, 0.001, 0]
  vphi: [0, 0, 0.001]
cost:
  running: abs(urho) + abs(uth) + abs(uphi)
time: {horizon: 11, steps: 66}
initial: {mean: [4.5, 0, pi/4, 0, 0, 0], std: [0.02, 0.02, 0.01, 0, 0, 0]}
target: {mean: [4.5, 2*pi/3, pi/4, 0, 0, 0], std: [0.015, 0.01, 0.01, 0.008, 0.005, 0.004], match: at_most}
limits: {urho: [-1, 1], uth: [-1, 1], uphi: [-1, 1]}
