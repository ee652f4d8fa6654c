# Sakawa's free-flying robot on the least fuel, with the figures in Betts: two jets, bang-off-bang.
# The noise and dispersions are added.
name: free_flyer
states: [x, y, th, vx, vy, w]
controls: [T1, T2]
dynamics:
  x: vx
  y: vy
  th: w
  vx: (T1 + T2)*cos(th)
  vy: (T1 + T2)*sin(th)
  w: 0.2*(T1 - T2)
diffusion:
  vx: [0.005, 0, 0]
  vy: [0, 0.005, 0]
  w: [0, 0, 0.002]
cost:
  running: abs(T1) + abs(T2)
time: {horizon: 12, steps: 96}
initial: {mean: [-10, -10, pi/2, 0, 0, 0], std: [0.1, 0.1, 0.01, 0.01, 0.01, 0.002]}
target: {mean: [0, 0, 0, 0, 0, 0], std: [0.08, 0.08, 0.03, 0.03, 0.03, 0.02], match: at_most}
limits: {T1: [-1, 1], T2: [-1, 1]}
