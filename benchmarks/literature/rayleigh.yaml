# Rayleigh's tunnel-diode oscillator with a constraint that mixes state and control, after Maurer and Augustin, as in
# Betts. The target, noise and dispersions are added.
name: rayleigh
states: [x, v]
controls: [u]
dynamics:
  x: v
  v: -x + v*(1.4 - 0.14*v^2) + 4*u
diffusion:
  v: [0.1]
cost:
  running: u^2 + x^2
time: {horizon: 4.5, steps: 90}
initial: {mean: [-5, -5], std: [0.2, 0.2]}
target: {states: [x], mean: [-0.5], std: [0.05], match: at_most}
constraints:
- {keep: u + x/6 <= 0, risk: 0.02}
