# @package _global_
# A lockdown's effect from noisy prevalence, with one first case in 60 million
defaults:
  - override /model: sir_mass_action
  - override /noise: gaussian
  - override /estimator: gauss_newton
model:
  population: 6e7
  initial: {I: 1}
lockdown:
  window: [80, 130]
data:
  truth: {tau: 2.4e-9, nu: 0.009, f: 0.11}
  end: 250
  points: 100
  observe: [I]
  guess_within: 0.2  # each replicate starts within 20% of the truth; null makes the estimator search
noise:
  level: 5e4
hydra:
  sweeper:
    params:  # with -m
      estimator: gauss_newton,pinn
about:
  question: >-
    From noisy counts of the infected alone, can a fit find the share of transmission that a lockdown leaves (the factor f), along
    with the rates of infection (tau) and recovery (nu)?
  source: >-
    Sargsyan and Kobaidze, "Data assimilation: SIR epidemiologic model with lock-down effect". We repeat its setting, and
    compare with the true values, as we have no estimates of its own to quote.
  finding: >-
    Yes. Gauss-Newton finds both rates to a fraction of a percent and f to within a tenth of its value, in a few iterations. This is
    one noisy data set, on which the intervals happen to miss tau and f; replicates=100 shows that they cover about 95%.
    How well f
    is known depends on when the lockdown falls, which experiment=lockdown_windows explores.
  published: [{quantity: tau}, {quantity: nu}, {quantity: f}]
