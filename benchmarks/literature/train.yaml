# A train crosses a hill on the least traction energy, in SI units: power, hold, coast and brake, as in Howlett and
# Pudney. The figures are made up, and the noise and dispersions are added.
name: train
states: [s, v]
controls: [F]
parameters: {m: 300000}
definitions:
  slope: 0.006*(exp(-((s - 2000)/600)^2) - exp(-((s - 4000)/600)^2))
dynamics:
  s: v
  v: (F - 3000 - 40*v - 7*v^2)/m - 9.81*slope
diffusion:
  v: [0.01]
cost:
  running: max(F, 0)*v
time: {horizon: 320, steps: 128}
initial: {mean: [0, 1], std: [2, 0.1]}
target: {mean: [6000, 1], std: [2, 0.15], match: at_most}
constraints:
- {keep: v <= 23, risk: 0.01}
- {keep: F*v <= 3.0e+6, risk: 0.02}
limits: {F: [-200000, 240000]}
