# SIR in which the infectious die at the rate mu
name: sird
compartments: [S, I, R, D]
parameters: [beta, gamma, mu]
flows:
  - {from: S, to: I, rate: beta * S * I / N}
  - {from: I, to: R, rate: gamma * I}
  - {from: I, to: D, rate: mu * I}
lockdown: beta
derived:
  R0: beta / (gamma + mu)
  infectious_period: 1 / (gamma + mu)
curves:
  Rt: beta / (gamma + mu) * S / N
labels:
  S: susceptible people
  I: infectious people
  R: immune people
  D: the dead
  beta: the transmission rate
  gamma: the recovery rate
  mu: the death rate of the infectious
units: {beta: 1/time, gamma: 1/time, mu: 1/time}
example:
  population: 1000
  initial: {I: 10}
  parameters: {beta: 0.3, gamma: 0.1, mu: 0.01}
