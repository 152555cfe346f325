# SIR in which immunity wanes (Hethcote 2000, SIAM Review 42, 599)
name: sirs
compartments: [S, I, R]
parameters:
  beta:
  gamma:
  omega: {search: [0.001, 0.2]}
flows:
  - {from: S, to: I, rate: beta * S * I / N}
  - {from: I, to: R, rate: gamma * I}
  - {from: R, to: S, rate: omega * R}
lockdown: beta
derived:
  infectious_period: 1 / gamma
  immune_period: 1 / omega
labels:
  S: susceptible people
  I: infectious people
  R: immune people
  beta: the transmission rate
  gamma: the recovery rate
  omega: the rate at which immunity wanes
  immune_period: the mean time for which immunity lasts
units: {beta: 1/time, gamma: 1/time, omega: 1/time, immune_period: time}
example:
  population: 1000
  initial: {I: 10}
  parameters: {beta: 0.3, gamma: 0.1, omega: 0.02}
