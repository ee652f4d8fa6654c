# A kite pulls as hard as it can in gusts. Figures from the kite of github.com/do-mpc/do-mpc; the gusts and risks are added.
name: kite
states: [el, az, head, gust]
controls: [u]
parameters: {wind: 11, tau: 100/11, sigma: 0.5}
definitions:
  E: 6.5 - 0.028*u^2
  V: wind + gust
  rate: V*E*cos(el)/400
  az_dot: -rate*sin(head)/sin(el)
dynamics:
  el: rate*(cos(head) - tan(el)/E)
  az: az_dot
  head: rate*u + az_dot*cos(el)
  gust: -gust/tau
diffusion: {gust: [sigma*sqrt(2/tau)]}
cost: {running: -150*V^2*cos(el)^3*(E + 1)*sqrt(E^2 + 1)/1e4 + 0.01*u^2}
time: {horizon: 30, steps: 200}
initial: {mean: [0.6, 0.3, 0.5, 0], std: [0.01, 0.01, 0.02, 0.5]}
constraints:
  - {keep: 400*sin(el)*cos(az) >= 100, risk: 0.01}
  - {keep: [head <= pi, head >= -pi], risk: 0.01}
limits: {u: [-10, 10]}
