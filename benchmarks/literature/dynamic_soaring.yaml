# A glider flies a closed loop in wind shear and ends as fast as it can. Zhao's dynamic soaring, in feet and slugs.
# The noise and dispersions are added.
name: dynamic_soaring
states: [x, y, h, v, gam, psi]
controls: [CL, bank]
parameters: {m: 5.6, g: 32.2, area: 45.09703, shear: 0.08}
definitions:
  qS: 0.5*0.002378*v^2*area
  lift: qS*CL
  drag: qS*(0.00873 + 0.045*CL^2)
  gust: shear*v*sin(gam)
dynamics:
  x: v*cos(gam)*sin(psi) + shear*h
  y: v*cos(gam)*cos(psi)
  h: v*sin(gam)
  v: -drag/m - g*sin(gam) - gust*sin(psi)*cos(gam)
  gam: (lift*cos(bank)/m - g*cos(gam) + gust*sin(psi)*sin(gam))/v
  psi: (lift*sin(bank)/m - gust*cos(psi))/(v*cos(gam))
diffusion:
  v: [0.3, 0, 0]
  gam: [0, 0.3/v, 0]
  psi: [0, 0, 0.3/v]
cost:
  terminal: -v
time: {horizon: 22, steps: 88}
initial: {mean: [0, 0, 30, 200, 0, -pi], std: [5, 5, 2, 2, 0.01, 0.01]}
target: {states: [x, y, h, gam, psi], mean: [0, 0, 30, 0, pi], std: [5, 5, 2, 0.01, 0.01], match: at_most}
constraints:
- {keep: h >= 10, risk: 0.001}
- {keep: lift <= 5*m*g, risk: 0.02}
limits: {CL: [0, 1.5], bank: [-1.3, 1.3]}
