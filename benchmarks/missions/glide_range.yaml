# A glider flies as far as it can before it may touch the ground, clear of the stall. Drag punishes a wide spread.
name: glide_range
states: [x, h, v, g]
controls: [cl]
parameters: {T: {min: 20, max: 200}}
tables:
  cd: {x: [0, 0.4, 0.8, 1.2, 1.4], values: [0.02, 0.026, 0.045, 0.08, 0.12]}
definitions: {q: 0.5*1.2*v^2*0.14}
dynamics: {x: v*cos(g), h: v*sin(g), v: -q*cd(cl) - 9.81*sin(g), g: (q*cl - 9.81*cos(g))/v}
noise: {v: 0.1, h: 0.2}
cost: {running: 0.5*(cl - 0.7)^2, terminal: -x}
time: {horizon: T, steps: 60}
initial: {mean: [0, 60, 13, -0.05], std: [0, 1, 0.3, 0.01]}
constraints:
  - {keep: h >= 0, risk: 0.01, over: path}
  - {keep: v >= 9, risk: 0.01}
limits: {cl: [0, 1.4]}
