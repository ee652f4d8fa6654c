# A flip and a landing burn, on a scaled clock. Figures from the Starship of github.com/UW-ACL/SCPToolbox.jl; the noise and risks are added.
name: starship
states: [x, y, vx, vy, tilt, spin, gimbal]
controls: [throttle, slew]
parameters:
  T1: {min: 1, max: 20}
  T2: {min: 1, max: 20}
  m: 120000
  J: m*(6*4.5^2 + 50^2)/12
  CD: 1.2*m*9.81/85^2
definitions:
  clock: if(t < 1, T1, T2)
  F: if(t < 1, 3, 1)*2210e3*throttle
  drag: CD*sqrt(vx^2 + vy^2 + 1e-6)
dynamics:
  x: clock*vx
  y: clock*vy
  vx: clock*(-F*sin(tilt + gimbal) - drag*vx)/m
  vy: clock*((F*cos(tilt + gimbal) - drag*vy)/m - 9.81)
  tilt: clock*spin
  spin: clock*(-20*F*sin(gimbal) + 2.5*drag*(vx*cos(tilt) + vy*sin(tilt)))/J
  gimbal: clock*slew
diffusion: {vx: [0.05*sqrt(clock), 0], vy: [0, 0.05*sqrt(clock)]}
cost: {running: clock*F/(330*9.81)/1000}
time: {horizon: 2, steps: 30}
initial: {mean: [100, 600, 0, -85, pi/2, 0, 0], std: [3, 3, 0.5, 0.5, 0.01, 0.002, 0]}
target: {states: [x, y, vx, vy, tilt, spin], mean: [0, 0, 0, -0.1, 0, 0], std: [1, 0.5, 0.3, 0.3, 0.02, 0.02], match: at_most}
constraints:
  - {keep: [gimbal <= radians(10), gimbal >= -radians(10)], risk: 0.01}
  - {keep: [tilt <= radians(15), tilt >= -radians(15)], risk: 0.01, during: [1, 2]}
  - {keep: "norm(x, y)*cos(radians(27)) <= y", risk: 0.01, during: [0, 1.7]}
limits: {throttle: [880/2210, 1], slew: [-radians(20), radians(20)]}
