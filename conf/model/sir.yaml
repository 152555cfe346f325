# Susceptible, infectious, removed; transmission beta S I / N
name: sir
compartments: [S, I, R]
parameters: [beta, gamma]
flows:
  - {from: S, to: I, rate: beta * S * I / N}
  - {from: I, to: R, rate: gamma * I}
lockdown: beta
derived:
  R0: beta / gamma
  infectious_period: 1 / gamma
  growth_rate: beta * (1 - R_0 / N) - gamma  # R_0 is those who are immune at the start
curves:
  Rt: beta / gamma * S / N
labels:
  S: susceptible people
  I: infectious people
  R: immune people
  beta: the transmission rate
  gamma: the recovery rate
units: {beta: 1/time, gamma: 1/time}
example:
  population: 1000
  initial: {I: 10}
  parameters: {beta: 0.25, gamma: 0.1}
