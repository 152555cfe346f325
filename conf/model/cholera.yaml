# Infection from the ill and from the water W that they contaminate (Tien and Earn 2010, Bulletin of Mathematical Biology 72, 1506)
# W is scaled so that it would equal I in a steady state.
name: cholera
compartments: [S, I, R, W]
people: [S, I, R]
parameters: [beta, beta_w, gamma, xi]
flows:
  - {from: S, to: I, rate: beta * S * I / N}
  - {from: S, to: I, rate: beta_w * S * W / N}
  - {from: I, to: R, rate: gamma * I}
  - {to: W, rate: xi * I}
  - {from: W, rate: xi * W}
lockdown: beta_w
derived:
  infectious_period: 1 / gamma
labels:
  S: susceptible people
  I: infectious people
  R: immune people
  W: the bacteria in the water
  beta: the transmission rate from person to person
  beta_w: the transmission rate from water
  gamma: the recovery rate
  xi: the rate at which the bacteria die in the water
units: {beta: 1/time, beta_w: 1/time, gamma: 1/time, xi: 1/time}
example:
  population: 10000
  initial: {I: 20}
  parameters: {beta: 0.25, beta_w: 0.5, gamma: 0.25, xi: 0.07}
