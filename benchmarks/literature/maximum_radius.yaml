# The transfer to the largest circular orbit, from Bryson and Ho, steered by the thrust's angle alone. w is the speed
# above circular. The noise and dispersions are added.
name: maximum_radius
states: [r, u, w]
controls: [phi]
definitions:
  a: 0.1405/(1 - 0.0749*t)
  v: w + 1/sqrt(r)
dynamics:
  r: u
  u: v^2/r - 1/r^2 + a*sin(phi)
  w: -u*v/r + a*cos(phi) + u/(2*r^1.5)
diffusion:
  u: [0.001, 0]
  w: [0, 0.001]
cost:
  terminal: 1 - r
time: {horizon: 3.32, steps: 83}
initial: {mean: [1, 0, 0], std: [0.002, 0.002, 0.002]}
target: {states: [u, w], mean: [0, 0], std: [0.002, 0.002], match: at_most}
