# A fish stock is rebuilt year by year. Its growth rate is uncertain, and a survey every other year is off by 10%.
name: stock_survey
states: [stock]
controls: [catch]
parameters:
  growth: {mean: 0.4, std: 0.04}
dynamics:
  stock: stock + growth*stock*(1 - stock) - catch
diffusion:
  stock: [0.03*stock]
sensors:
  survey: {measures: log(stock), std: 0.1, every: 2}
cost:
  running: (catch - 0.12)^2
time: {steps: 15, scheme: discrete}
initial: {mean: [0.3], std: [0.03]}
target: {mean: [0.6], std: [0.05], match: at_most}
constraints:
  - {keep: stock >= 0.2, risk: 0.01}
limits:
  catch: [0, 0.2]
