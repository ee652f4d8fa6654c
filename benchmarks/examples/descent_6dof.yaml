# A powered descent with attitude, on the least fuel.
name: descent_6dof
states: [x, y, z, vx, vy, vz, q0, q1, q2, q3, wx, wy, wz, m]
controls: [Tx, Ty, Tz, Mz]
parameters:
  g: 3.71
  ve: 2200
  arm: 1.5
  J: 2500
  Jz: 1800
definitions:
  Tn: sqrt(Tx^2+Ty^2+Tz^2)
dynamics:
  x: vx
  y: vy
  z: vz
  vx: ((1-2*(q2^2+q3^2))*Tx+(2*(q1*q2-q0*q3))*Ty+(2*(q1*q3+q0*q2))*Tz)/m
  vy: ((2*(q1*q2+q0*q3))*Tx+(1-2*(q1^2+q3^2))*Ty+(2*(q2*q3-q0*q1))*Tz)/m
  vz: ((2*(q1*q3-q0*q2))*Tx+(2*(q2*q3+q0*q1))*Ty+(1-2*(q1^2+q2^2))*Tz)/m-g
  q0: -0.5*(q1*wx+q2*wy+q3*wz)
  q1: 0.5*(q0*wx+q2*wz-q3*wy)
  q2: 0.5*(q0*wy+q3*wx-q1*wz)
  q3: 0.5*(q0*wz+q1*wy-q2*wx)
  wx: (arm*Ty-(Jz-J)*wy*wz)/J
  wy: (-arm*Tx-(J-Jz)*wx*wz)/J
  wz: Mz/Jz
  m: -Tn/ve
diffusion:
  vx: [0.03, 0, 0, 0, 0, 0]
  vy: [0, 0.03, 0, 0, 0, 0]
  vz: [0, 0, 0.03, 0, 0, 0]
  wx: [0, 0, 0, 0.001, 0, 0]
  wy: [0, 0, 0, 0, 0.001, 0]
  wz: [0, 0, 0, 0, 0, 0.001]
cost:
  running: Tn/ve+1e-6*(Tx^2+Ty^2)+1e-5*Mz^2
time:
  horizon: 40
  steps: 80
initial:
  mean: [250, 100, 500, -15, 0, -20, 1, 0, 0, 0, 0, 0, 0, 1900]
  std: [5, 5, 5, 0.5, 0.5, 0.5, 0, 0.005, 0.005, 0.005, 0.002, 0.002, 0.002, 5]
target:
  states: [x, y, z, vx, vy, vz, q1, q2, wx, wy]
  mean: [0, 0, 5, 0, 0, -1, 0, 0, 0, 0]
  std: [1, 1, 0.5, 0.2, 0.2, 0.2, 0.015, 0.015, 0.02, 0.02]
  match: at_most
constraints:
- keep: Tn <= 13000
  risk: 0.01
- keep: Tn >= 4000
  risk: 0.01
- keep: sqrt(Tx^2+Ty^2) <= 0.26*Tz
  risk: 0.01
- keep: 0.5*sqrt(x^2+y^2) <= z
  risk: 0.01
- keep: q1^2+q2^2 <= 0.07
  risk: 0.01
