# SIR with an exposed stage that lasts 1 / sigma
name: seir
compartments: [S, E, I, R]
parameters: [beta, sigma, gamma]
flows:
  - {from: S, to: E, rate: beta * S * I / N}
  - {from: E, to: I, rate: sigma * E}
  - {from: I, to: R, rate: gamma * I}
lockdown: beta
derived:
  R0: beta / gamma
  infectious_period: 1 / gamma
curves:
  Rt: beta / gamma * S / N
labels:
  S: susceptible people
  E: people who are infected but not yet infectious
  I: infectious people
  R: immune people
  beta: the transmission rate
  sigma: the rate of becoming infectious
  gamma: the recovery rate
units: {beta: 1/time, sigma: 1/time, gamma: 1/time}
example:
  population: 1000
  initial: {I: 10}
  parameters: {beta: 0.4, sigma: 0.25, gamma: 0.125}
