# The infectious alone: I' = gamma (Rt - 1) I, with gamma known (set fit.fixed.gamma)
name: reduced_sir
compartments: [I]
parameters:
  Rt: {search: [0.1, 10]}
  gamma:
flows:
  - {to: I, rate: gamma * Rt * I}
  - {from: I, rate: gamma * I}
lockdown: Rt
curves:
  Rt: Rt
labels:
  I: infectious people
  Rt: people that one case infects
  gamma: the recovery rate
units: {gamma: 1/time}
example:
  initial: {I: 100}
  parameters: {Rt: 1.2, gamma: 0.2}
