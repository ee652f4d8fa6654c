# A drug is given every eight hours to a patient of uncertain clearance. Its level must stay in the safe window.
name: dosing
states: [gut, blood]
controls: [dose]
parameters:
  clearance: {mean: 0.1, std: 0.01}
dynamics:
  gut: -0.8*gut
  blood: 0.8*gut - clearance*blood
diffusion:
  blood: [0.01*blood]
impulses:
  at: [0, 8, 16, 24, 32, 40]
  jump: {gut: dose}
  diffusion:
    gut: [0.03*dose]
  cost: dose
sensors:
  assay: {measures: blood, std: 0.1, every: 4}
time: {horizon: 48, steps: 24}
initial: {mean: [0, 0], std: [0, 0]}
constraints:
  - {keep: [blood >= 4, blood <= 12], risk: 0.05, over: path, during: [2, 48]}
limits:
  dose: [0, 15]
