# A rigid lander on Mars, with a gimballed engine below its centre of mass and a small roll thruster. z points up.
name: landing_6dof
states: {r: 3, v: 3, q: 4, w: 3, mass: 1}  # q turns the body's axes into the ground's; its scalar part is first
controls: {thrust: 3, roll: 1}  # in the body's axes
parameters:
  gravity: [0, 0, -3.71]
  exhaust: 2200
  J: diag([2600, 2600, 1800])
  engine: [0, 0, -1.2]
definitions:
  axis: q[1:4]
  force: thrust + 2*cross(axis, cross(axis, thrust) + q[0]*thrust)
dynamics:
  r: v
  v: force/mass + gravity
  q: 0.5*[-axis @ w, q[0]*w + cross(axis, w)]
  w: solve(J, cross(engine, thrust) + [0, 0, roll] - cross(w, J @ w))
  mass: -norm(thrust)/exhaust
noise: {v: 0.05, w: 0.002}
cost:
  running: (thrust @ diag([20, 20, 1]) @ thrust + 20*roll^2)/1e7
time: {horizon: 25, steps: 50}
initial:
  mean: {r: [-150, 60, 400], v: [10, 0, -30], q: [1, 0, 0, 0], w: 0, mass: 1900}
  std: {r: 5, v: 0.5, q: [0, 0.01, 0.01, 0.01], w: 0.005, mass: 10}
target:
  states: [r, v, axis, w]
  mean: {r: [0, 0, 5], v: [0, 0, -1], axis: 0, w: 0}
  std: {r: 1, v: 0.3, axis: 0.01, w: 0.01}
  match: at_most
constraints:
  - keep: abs(thrust[0:2]) <= 0.2*thrust[2]  # the gimbal's range
    risk: 0.01
limits:
  thrust[2]: [4000, 14000]
