# A synchronous motor with an uncertain flux. Figures from the PMSM of github.com/grampc/grampc-s.
name: motor
states: [id, iq, w]
controls: [ud, uq]
parameters: {L: 0.0175, flux: {mean: 0.17, std: 0.0115}}
dynamics:
  id: (ud - 3.5*id)/L + iq*w
  iq: (uq - 3.5*iq - flux*w)/L - id*w
  w: (13.5*flux*iq - 4e-4*w)/9e-4
cost: {running: 8*id^2 + 200*(iq - 9.5)^2 + 0.001*(ud^2 + uq^2)}
time: {horizon: 0.1, steps: 200}
initial: {mean: [0, 0, 0], std: [1e-6, 1e-6, 1e-6]}
constraints:
  - {keep: id^2 + iq^2 <= 100, risk: 0.05}
limits:
  inverter: {norm: [ud, uq], max: 323.3}
