# A car overtakes one whose speed wanders, and keeps out of an ellipse round it. That skews the margin strongly.
name: overtake
states: [x, y, v, psi, xo, vo]
controls: [a, d]
dynamics: {x: v*cos(psi), y: v*sin(psi), v: a, psi: v*tan(d)/2.7, xo: vo, vo: -0.2*(vo - 18)}
noise: {vo: 0.3, psi: 0.003, v: 0.05}
definitions: {lead: x - xo}
cost: {running: a^2 + 2000*d^2}
time: {horizon: 10, steps: 50}
initial: {mean: [0, 0, 22, 0, 25, 18], std: [0.2, 0.1, 0.1, 0.003, 0.5, 0.3]}
target: {states: [lead, y, psi], mean: [25, 0, 0], std: [2, 0.15, 0.01], match: at_most}
constraints: [{keep: ["(lead/9)^2 + (y/2.5)^2 >= 1", y <= 4, y >= -1], risk: 0.001, over: path}]
limits: {a: [-4, 2], d: [-0.1, 0.1]}
