# Martin's chemotherapy schedule: the drug does nothing below a threshold, and the tumour must halve every three weeks.
# z is -log of its relative size. The noise and dispersions are added.
name: chemotherapy
states: [z, drug, exposure]
controls: [dose]
dynamics:
  z: -9.9e-4*z + 8.4e-3*max(drug - 10, 0)
  drug: dose - 0.27*drug
  exposure: drug
diffusion:
  z: [0.01, 0]
  drug: [0, 0.02*drug]
cost:
  terminal: -z
time: {horizon: 84, steps: 84}
initial: {mean: [log(100), 0, 0], std: [0.05, 0, 0]}
target: {states: [exposure], mean: [2070], std: [10], match: at_most}
constraints:
- {keep: drug <= 50, risk: 0.01}
- {keep: z >= log(200), risk: 0.05, during: [21, 21]}
- {keep: z >= log(400), risk: 0.05, during: [42, 42]}
- {keep: z >= log(800), risk: 0.05, during: [63, 63]}
limits: {dose: [0, 60]}
