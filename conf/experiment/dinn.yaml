# @package _global_
# Disease-informed networks on five outbreaks that start with 10 cases in 7.9 million
defaults:
  - override /model: sir
  - override /estimator: dinn
model:
  population: 7.9e6
  initial: {I: 10}
data:
  truth: {beta: 0.5, gamma: 0.35}
  end: 200
  points: 200
grids:  # the slow outbreaks need longer to peak
  - [data.truth.gamma=0.35, data.truth.beta=0.5]
  - [data.truth.gamma=0.25, data.truth.beta=0.5]
  - [data.truth.gamma=0.45, data.truth.beta=0.5, data.end=400]
  - [data.truth.gamma=0.35, data.truth.beta=0.4, data.end=400]
  - [data.truth.gamma=0.35, data.truth.beta=0.6]
hydra:
  mode: MULTIRUN
about:
  question: >-
    Can a neural network that is trained to obey the SIR equations recover their two rates, in fast and slow outbreaks that
    grow from 10 cases in 7.9 million people?
  source: >-
    Phillip Rothenbeck, "Investigating the Evolution of the COVID-19 Pandemic in Germany Using Physics-Informed Neural
    Networks" (thesis), after Shaier, Raissi and Seshaiyer, arXiv 2110.05445. We repeat its five settings, and compare with
    the true values, as we have no estimates of its own to quote.
  finding: >-
    Yes. On these data without noise, both rates come within 0.1% in all five outbreaks. The two slow ones are followed for
    400 days, so that they reach their peak. A network gives no intervals for the rates.
  published: [{quantity: beta}, {quantity: gamma}]
