# A 5 MW wind turbine goes from rated to idling speed in turbulence without ringing its tower. SI units, pitch in degrees.
name: wind_turbine
states: [Om, xt, vt, pitch, wind]
controls: [pitch_rate, torque]
parameters: {J: 43800000, R: 63, rho: 1.225, mt: 436000, kt: 1770000, ct: 17600}
definitions:
  vr: wind - vt
  lam: Om*R/vr
  li: 1/(lam + 0.08*pitch) - 0.035/(pitch^3 + 1)
  Cp: 0.5176*(116*li - 0.4*pitch - 5)*exp(-21*li) + 0.0068*lam
  force: 0.5*rho*pi*R^2*vr^2
dynamics:
  Om: (force*vr*Cp/Om - torque)/J
  xt: vt
  vt: (force*1.3*Cp - kt*xt - ct*vt)/mt
  pitch: pitch_rate
  wind: -(wind - 16)/20
diffusion:
  wind: [0.45]
cost: {running: (pitch_rate/4)^2 + (vt/0.1)^2 + (torque/4000000)^2}
time: {horizon: 30, dt: 0.25}
initial: {mean: [1.267, 0.25, 0, 14, 16], std: [0.03, 0.03, 0.03, 1, 1.4]}
target: {states: [Om, vt], mean: [0.6, 0], std: [0.02, 0.04], match: at_most}
constraints:
  - {keep: Om <= 1.42, risk: 0.001}
  - {keep: xt >= -0.2, risk: 0.01}
  - {keep: pitch >= 0, risk: 0.001}
limits: {pitch_rate: [-8, 8], torque: [0, 4600000]}
