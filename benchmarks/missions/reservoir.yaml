# A dam sells water at a seasonal price. The inflow is lognormal, and the level must neither spill nor run low.
name: reservoir
states: [V, q]
controls: [r]
dynamics: {V: exp(q) - r, q: -0.5*(q - 0.5*sin(2*pi*t/12))}
noise: {q: 0.25}
cost: {running: -r*sqrt(V + 2)*(1 + 0.3*cos(2*pi*t/12)) + 0.3*r^2}
time: {horizon: 12, steps: 36}
initial: {mean: [4, 0], std: [0.1, 0.2]}
target: {states: [V], mean: [4], std: [0.5], match: at_most}
constraints: [{keep: [V <= 6.5, V >= 1], risk: 0.05, over: path}]
limits: {r: [0.2, 2.5]}
