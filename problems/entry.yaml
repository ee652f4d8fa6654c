# A capsule glides through the Earth's atmosphere to where its parachute opens, in metres and seconds. It steers by
# banking, which leaves the share `lift` of its lift in the vertical plane.
name: entry
states: [distance, height, speed, path_angle]
controls: [lift]
parameters: {g: 9.81, radius: 6.371e6, mass: 5500, area: 12, lift_to_drag: 0.3}
tables:
  # The 1976 standard atmosphere. Density spans decades, so the table holds its logarithm.
  log_density:
    x: 1000*[10, 20, 30, 40, 50, 60, 70, 80]
    values: log([0.4135, 0.08891, 0.01841, 3.996e-3, 1.027e-3, 3.097e-4, 8.283e-5, 1.846e-5])
  sound:
    x: 1000*[10, 20, 30, 40, 50, 60, 70, 80]
    values: [299.5, 295.1, 301.7, 317.2, 329.8, 315.1, 297.1, 282.5]
  drag_coefficient:  # by Mach number; made up, but typical of a blunt body
    x: [0.5, 1, 1.5, 2, 3, 5, 10, 30]
    values: [0.85, 1.1, 1.35, 1.38, 1.33, 1.28, 1.25, 1.25]
definitions:
  drag: 0.5*exp(log_density(height))*speed^2*drag_coefficient(speed/sound(height))*area/mass
dynamics:
  distance: speed*cos(path_angle)*radius/(radius + height)
  height: speed*sin(path_angle)
  speed: -drag - g*sin(path_angle)
  path_angle: lift*lift_to_drag*drag/speed + (speed/(radius + height) - g/speed)*cos(path_angle)
diffusion:  # the air is denser or thinner than the table says
  speed: [-0.05*drag]
  path_angle: [0.05*lift*lift_to_drag*drag/speed]
cost:
  running: (lift - 0.5)^2
time: {horizon: 200, steps: 50}
initial: {mean: [0, 65000, 6000, -1.5°], std: [1000, 200, 5, 0.03°]}
target: {states: [distance, height], mean: [700000, 27000], std: [1000, 500], match: at_most}
constraints:
  - {keep: drag <= 5*g, risk: 0.01}
limits: {lift: [-1, 1]}
