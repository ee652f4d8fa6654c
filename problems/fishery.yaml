# Prey and predator with environmental noise, steered by harvesting. The cost pays for the catch.
name: fishery
states: [prey, predator]
controls: [effort_prey, effort_predator]
parameters: {growth: 1, capacity: 100, attack: 0.02, conversion: 0.5, death: 0.3, weather: 0.05}
dynamics:
  prey: prey*(growth*(1 - prey/capacity) - attack*predator - effort_prey)
  predator: predator*(conversion*attack*prey - death - effort_predator)
noise: {prey: weather*prey, predator: weather*predator}
cost:
  running: 100*(effort_prey^2 + effort_predator^2) - 0.2*effort_prey*prey
time: {horizon: 8, dt: 0.1}
initial: {mean: [20, 30], std: [2, 3]}
target: {mean: [50, 15], std: [2, 1]}
