# SIR with births, deaths and chronic carriers C, who transmit epsilon times as much
name: sirc
compartments: [S, I, C, R]
parameters:
  nu:
  mu:
  beta:
  epsilon: {search: [0.1, 10]}
  gamma:
  q: {bounds: [0, 1], search: [0.05, 1]}
  gamma_c:
flows:
  - {to: S, rate: nu}
  - {from: S, to: I, rate: beta * I * S}
  - {from: S, to: I, rate: beta * epsilon * C * S}
  - {from: I, to: C, rate: gamma * q * I}
  - {from: I, to: R, rate: gamma * (1 - q) * I}
  - {from: C, to: R, rate: gamma_c * C}
  - {from: S, rate: mu * S}
  - {from: I, rate: mu * I}
  - {from: C, rate: mu * C}
  - {from: R, rate: mu * R}
lockdown: beta
derived:
  R0: beta * N * (1 + epsilon * gamma * q / (gamma_c + mu)) / (gamma + mu)
curves:
  Rt: beta * S * (1 + epsilon * gamma * q / (gamma_c + mu)) / (gamma + mu)
labels:
  S: susceptible people
  I: infectious people
  C: carriers
  R: immune people
  nu: births
  mu: the death rate
  beta: the transmission rate per pair of people
  epsilon: a carrier's infectiousness over a case's
  gamma: the recovery rate
  q: the share of cases that become carriers
  gamma_c: the recovery rate of carriers
units: {nu: 1/time, mu: 1/time, beta: 1/time, gamma: 1/time, gamma_c: 1/time}
example:
  population: 1000
  initial: {I: 10}
  parameters: {nu: 14, mu: 0.015, beta: 2.0e-4, epsilon: 1.2, gamma: 0.05, q: 0.8, gamma_c: 0.03}
