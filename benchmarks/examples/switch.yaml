# The dynamics switch exactly at a grid time.
name: switch
states: [x, v]
controls: [u]
parameters: {second: 3}
dynamics: {x: v, v: "if(t < 1, 1, second)*(u - sin(x))"}
diffusion: {v: [0.001]}
cost: {running: u^2}
time: {horizon: 2, steps: 20}
initial: {mean: [0, 0], std: [0.001, 0.001]}
target: {mean: [2, 0], std: [0.001, 0.001], match: at_most}
