# Burn, coast and burn, on a scaled clock. Figures from the orbit raise of github.com/OpenMDAO/dymos, whose noiseless cost is 0.3995.
name: two_burn
states: [r, vr, vt, acc]
controls: [aim]
parameters:
  T1: {min: 0.5, max: 10, guess: 2.25}
  T2: {min: 0.5, max: 50, guess: 3}
  T3: {min: 0.5, max: 10, guess: 1.75}
definitions:
  lit: if(t < 1, 1, if(t < 2, 0, 1))
  clock: if(t < 1, T1, if(t < 2, T2, T3))
dynamics:
  r: clock*vr
  vr: clock*(vt^2/r - 1/r^2 + lit*acc*sin(aim))
  vt: clock*(-vr*vt/r + lit*acc*cos(aim))
  acc: clock*lit*acc^2/1.5
diffusion: {vr: [1e-4*sqrt(clock), 0], vt: [0, 1e-4*sqrt(clock)]}
cost: {running: clock*lit*acc}
time: {horizon: 3, steps: 45}
initial: {mean: [1, 0, 1, 0.1], std: [1e-4, 1e-4, 1e-4, 0]}
target: {states: [r, vr, vt], mean: [3, 0, sqrt(1/3)], std: [0.01, 0.003, 0.003], match: at_most}
limits: {aim: [-pi/2, pi/2]}
