# A car of uncertain grip must stop short of a wall. Rare paths saturate the brake, so the tail is heavy.
name: braking
states: [s, v, a]
controls: [b]
parameters: {mu: {mean: 0.8, std: 0.05}}
dynamics: {s: v, v: -mu*9.81*tanh(a) - 0.0005*v^2, a: (b - a)/0.2}
noise: {v: 0.1}
sensors: {radar: {measures: 70 - s, std: 0.1 + 0.005*abs(70 - s)}, wheel: {measures: v, std: 0.2}}
cost: {running: b^2, terminal: 0.5*(70 - s)}
time: {horizon: 5, steps: 50}
initial: {mean: [0, 27, 0], std: [0.5, 0.5, 0]}
target: {states: [v], mean: [1], std: [0.3], match: at_most}
constraints: [{keep: s <= 70, risk: 1e-4, over: path}]
limits: {b: [0, 2]}
