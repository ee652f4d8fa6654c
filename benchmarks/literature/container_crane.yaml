# Sakawa and Shindo's container crane on the least swing; the controls cost nothing. The noise and dispersions are
# added, and the speed bounds are widened to hold them.
name: container_crane
states: [x, rope, swing, v, hoist, rate]
controls: [u1, u2]
dynamics:
  x: v
  rope: hoist
  swing: rate
  v: u1 + 17.2656*swing
  hoist: u2
  rate: -(u1 + 27.0756*swing + 2*hoist*rate)/rope
diffusion:
  v: [0.01, 0, 0]
  hoist: [0, 0.005, 0]
  rate: [0, 0, 0.001]
cost:
  running: (swing^2 + rate^2)/2
time: {horizon: 9, steps: 90}
initial: {mean: [0, 22, 0, 0, -1, 0], std: [0.1, 0.1, 0.004, 0.02, 0.02, 0.002]}
target: {mean: [10, 14, 0, 2.5, 0, 0], std: [0.05, 0.04, 0.004, 0.04, 0.02, 0.003], match: at_most}
constraints:
- {keep: abs(v) <= 2.7, risk: 0.01}
- {keep: abs(hoist) <= 1.1, risk: 0.01}
limits: {u1: [-2.83374, 2.83374], u2: [-0.80865, 0.71265]}
