# Two cars cross. One has a good fix, and the other knows mostly its range to the first.
name: two_cars
states: {a: 2, b: 2, va: 2, vb: 2}
controls: {ua: 2, ub: 2}
dynamics: {a: va, b: vb, va: ua, vb: ub}
noise: {va: 0.03, vb: 0.03}
sensors:
  gps: {measures: a, std: 0.05}
  range: {measures: norm(a - b), std: 0.02}
  gps_b: {measures: b, std: 0.2, every: 4}
cost: {running: ua@ua + ub@ub}
time: {horizon: 8, steps: 40}
initial: {mean: {a: [-4, 0], b: [0, -4], va: 0, vb: 0}, std: {a: 0.1, b: 0.1, va: 0.02, vb: 0.02}}
target: {states: [a, b], mean: {a: [4, 0], b: [0, 4]}, std: {a: 0.08, b: 0.2}, match: at_most}
constraints:
  - {keep: norm(a - b) >= 1, risk: 0.01, over: path}
