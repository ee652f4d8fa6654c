# A heater holds a room's temperature, and is judged by its cost on the worst day in twenty.
name: worst_day
states: [room, outside]
controls: [heat]
dynamics:
  room: room + 0.1*(outside - room) + heat
  outside: 0.9*outside + 0.5
diffusion:
  room: [0.1, 0]
  outside: [0, 1]
cost:
  running: heat^2 + (room - 20)^2
  quantile: 0.95
time: {steps: 24, scheme: discrete}
initial: {mean: [18, 5], std: [1, 2]}
target: {states: [room], std: [0.4], match: at_most}
