# Zermelo's ship in a shearing current, after Bryson and Ho, here with a throttle and on the least fuel.
# The noise and the wide dispersions are added.
name: zermelo
states: [x, y]
controls: [speed, heading]
dynamics:
  x: speed*cos(heading) - y
  y: speed*sin(heading)
diffusion:
  x: [0.03, 0]
  y: [0, 0.03]
cost:
  running: speed
time: {horizon: 8, steps: 80}
initial: {mean: [3.66, -1.86], std: [0.4, 0.2]}
target: {mean: [0, 0], std: [0.08, 0.06], match: at_most}
limits: {speed: [0, 1]}
