# SIR with mass-action transmission tau S I
name: sir_mass_action
compartments: [S, I, R]
parameters: [tau, nu]
flows:
  - {from: S, to: I, rate: tau * S * I}
  - {from: I, to: R, rate: nu * I}
lockdown: tau
derived:
  R0: tau * N / nu
  infectious_period: 1 / nu
curves:
  Rt: tau * S / nu
labels:
  S: susceptible people
  I: infectious people
  R: immune people
  tau: the transmission rate per pair of people
  nu: the recovery rate
units: {tau: 1/time, nu: 1/time}
example:
  population: 1000
  initial: {I: 10}
  parameters: {tau: 2.5e-4, nu: 0.1}
