# Moore's mountain car, with the map in Sutton and Barto, rocks its way out of the valley on the least fuel.
# The noise and dispersions are added, and the left wall is a constraint.
name: mountain_car
states: [x, v]
controls: [u]
definitions:
  speed: v + 0.001*u - 0.0025*cos(3*x)
dynamics:
  x: x + speed
  v: speed
diffusion:
  v: [3.0e-5]
cost:
  running: abs(u)
time: {steps: 200, scheme: discrete}
initial: {mean: [-pi/6, 0], std: [0.02, 0.0005]}
target: {mean: [0.5, 0.01], std: [0.015, 0.001], match: at_most}
constraints:
- {keep: x >= -1.2, risk: 0.01}
limits: {u: [-1, 1]}
