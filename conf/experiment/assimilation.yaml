# @package _global_
# The adjoint method finds the rates and the initial state from noisy I and R
defaults:
  - override /model: sir
  - override /noise: gaussian
  - override /estimator: adjoint
model:
  population: 1
  initial: {I: 0.1}
data:
  truth: {beta: 1, gamma: 0.3}
  end: 5
  points: 100
  observe: [I, R]
noise:
  level: 0.05
fit:
  also: [I_0, R_0]
  start: {beta: 0.5, gamma: 0.5, I_0: 0.2, R_0: 0.1}
about:
  question: >-
    Can the adjoint method find an SIR model's two rates and its initial state together, from noisy values of I and R?
  source: The GitHub repository seon9cho/COVID-DataAssimilation
  finding: >-
    Yes, to within the noise: the rates come within a few percent, and the initial shares within about 0.01. The source's
    beta was 24% too high. Its adjoint ran on past the end of the data, which made the gradient seven times too large.
  published:
    - {quantity: beta, value: 1.236}
    - {quantity: gamma, value: 0.317}
    - {quantity: I_0, note: the share infected at the start}
    - {quantity: R_0, note: the share recovered at the start; not the reproduction number}
