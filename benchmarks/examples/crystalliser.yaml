# A batch crystalliser with sensors.
name: crystalliser
states: [m0, m1, m2, m3, C, T]
controls: [cooling]
parameters:
  rho: 2110
  logkg: {mean: 0, std: 0.15}
  logkb: {mean: 0, std: 0.3}
definitions:
  Csat: 0.1286 + 0.00588*T + 0.0001721*T^2
  S: max((C - Csat)/Csat, 0.000001)
  G: 0.0004*exp(logkg)*S^1.32
  B: 1.0e+10*exp(logkb)*m3*S^1.78
dynamics:
  m0: B
  m1: G*m0
  m2: 2*G*m1
  m3: 3*G*m2
  C: -3*rho*G*m2
  T: -cooling
diffusion:
  T: [0.01, 0]
  m0: [0, 0.2*B]
sensors:
  ftir: {measures: C, std: 0.001}
  thermometer: {measures: T, std: 0.03}
  turbidity: {measures: exp(-3*m2), std: 0.01, every: 2}
cost: {running: 10*cooling^2, terminal: m0/100000}
time: {horizon: 160, steps: 80}
initial: {mean: [300000, 60, 0.012, 0.0000024, 0.497, 32], std: [10000, 2, 0.0004, 0.00000008, 0.001, 0.05]}
target: {states: [C], mean: [0.41], std: [0.002], match: at_most}
constraints:
  - {keep: C - Csat <= 0.02, risk: 0.02}
  - {keep: C - Csat >= 0, risk: 0.02}
limits: {cooling: [-0.05, 0.3]}
