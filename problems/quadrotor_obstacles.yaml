# The quadrotor flies past two pillars that stand across the straight line, on limited thrust.
name: quadrotor_obstacles
states: [x, y, z, vx, vy, vz, roll, pitch, yaw, p, q, r]
controls: [thrust, tx, ty, tz]
parameters: {m: 1, g: 9.81, Jx: 0.01, Jy: 0.01, Jz: 0.02, gust: 0.05}
definitions:
  bx: cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw)
  by: cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw)
  bz: cos(roll)*cos(pitch)
dynamics:
  x: vx
  y: vy
  z: vz
  vx: thrust*bx/m
  vy: thrust*by/m
  vz: thrust*bz/m - g
  roll: p + (q*sin(roll) + r*cos(roll))*tan(pitch)
  pitch: q*cos(roll) - r*sin(roll)
  yaw: (q*sin(roll) + r*cos(roll))/cos(pitch)
  p: ((Jy - Jz)*q*r + tx)/Jx
  q: ((Jz - Jx)*p*r + ty)/Jy
  r: ((Jx - Jy)*p*q + tz)/Jz
noise: {vx: gust, vy: gust, vz: 0.005*thrust/m, p: 0.05, q: 0.05, r: 0.05}
cost:
  running: (thrust - m*g)^2 + 1000*(tx^2 + ty^2 + tz^2)
time: {horizon: 4, steps: 100}
guess: {thrust: m*g}
initial:
  mean: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  std: [0.2, 0.2, 0.2, 0.1, 0.1, 0.1, 0.03, 0.03, 0.05, 0.05, 0.05, 0.05]
target:
  mean: [4, 3, 2, 0, 0, 0, 0, 0, pi/4, 0, 0, 0]
  std: [0.05, 0.05, 0.05, 0.08, 0.08, 0.08, 0.03, 0.03, 0.03, 0.1, 0.1, 0.1]
  match: at_most
constraints:
  - {keep: (x - 1.5)^2 + (y - 0.9)^2 >= 0.4^2, risk: 0.01}
  - {keep: (x - 2.8)^2 + (y - 2.4)^2 >= 0.4^2, risk: 0.01}
limits: {thrust: [9, 10.6]}
