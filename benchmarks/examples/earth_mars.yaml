# Earth to Mars on the least propellant, in km and s. Figures from github.com/ThomasClb/SODA.
name: earth_mars
states: [x, y, z, vx, vy, vz, m]
controls: [Tx, Ty, Tz]
parameters:
  mu: 132712440018.0
  ve: 19613.3
definitions:
  r: sqrt(x^2+y^2+z^2)
  Tn: sqrt(Tx^2+Ty^2+Tz^2+1e-8)
dynamics:
  x: vx
  y: vy
  z: vz
  vx: -mu*x/r^3+Tx/(1000*m)
  vy: -mu*y/r^3+Ty/(1000*m)
  vz: -mu*z/r^3+Tz/(1000*m)
  m: -Tn/ve
diffusion:
  vx: [1.0e-06, 0, 0]
  vy: [0, 1.0e-06, 0]
  vz: [0, 0, 1.0e-06]
cost:
  running: Tn/ve
time:
  horizon: 30135456
  steps: 60
initial:
  mean: [-140699693, -51614428, 980, 9.774596, -28.07828, 0.0004337725, 1000]
  std: [100, 100, 100, 0.001, 0.001, 0.001, 0]
target:
  states: [x, y, z, vx, vy, vz]
  mean: [-172682023, 176959469, 7948912, -16.427384, -14.860506, 0.0921486]
  std: [3000, 3000, 3000, 0.005, 0.005, 0.005]
  match: at_most
constraints:
- keep: Tn <= 0.5
  risk: 0.02
