# A chaser closes on a station in low orbit, in metres and seconds. The thrusters' error grows with the thrust, whose
# size has no derivative on the first path, where it is zero.
name: rendezvous
states: [radial, along, v_radial, v_along]
controls: [a_radial, a_along]
parameters: {n: 0.00113, error: 0.1, drag: 1e-4}
definitions:
  thrust: sqrt(a_radial^2 + a_along^2)
dynamics:
  radial: v_radial
  along: v_along
  v_radial: 3*n^2*radial + 2*n*v_along + a_radial
  v_along: -2*n*v_radial + a_along
diffusion:
  v_radial: [error*thrust, 0, drag, 0]
  v_along: [0, error*thrust, 0, drag]
cost:
  running: a_radial^2 + a_along^2
time: {horizon: 2400, dt: 30}
initial: {mean: [-200, -1500, 0, 0.34], std: [10, 30, 0.02, 0.02]}
target: {mean: [0, -20, 0, 0], std: [0.5, 0.5, 0.005, 0.005], match: at_most}
