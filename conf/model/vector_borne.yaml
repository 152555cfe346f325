# Ross and Macdonald's model, with immunity and a latent period in the mosquito (Smith and others 2012, PLoS Pathogens 8, e1002588)
# Cases tell only the product of the two transmission rates, so beta stands for both.
name: vector_borne
compartments: [S, I, R, Sv, Ev, Iv]
people: [S, I, R]
parameters: [beta, gamma]
definitions:
  vectors_per_person: 2
  mu: 0.1     # a mosquito's death rate: it lives ten days
  sigma: 0.1  # and takes ten days to become infectious
flows:
  - {from: S, to: I, rate: beta * S * Iv / N}
  - {from: I, to: R, rate: gamma * I}
  - {to: Sv, rate: mu * vectors_per_person * N}
  - {from: Sv, to: Ev, rate: beta * Sv * I / N}
  - {from: Ev, to: Iv, rate: sigma * Ev}
  - {from: Sv, rate: mu * Sv}
  - {from: Ev, rate: mu * Ev}
  - {from: Iv, rate: mu * Iv}
initial: {Sv: vectors_per_person * N}
lockdown: beta
derived:
  infectious_period: 1 / gamma
labels:
  S: susceptible people
  I: infectious people
  R: immune people
  Sv: susceptible mosquitoes
  Ev: infected mosquitoes that are not infectious yet
  Iv: infectious mosquitoes
  beta: a mosquito's bites times the chance that one transmits
  gamma: the recovery rate
units: {beta: 1/time, gamma: 1/time}
example:
  population: 10000
  initial: {I: 20}
  parameters: {beta: 0.35, gamma: 0.2}
