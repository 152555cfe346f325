# @package _global_
# SEIR in three age groups that differ in susceptibility, with a made-up contact matrix
defaults:
  - override /model: seir
  - override /noise: negative_binomial
  - override /estimator: mle
model:
  initial: {I: 50}
  strata:
    groups: {child: 200000, adult: 600000, senior: 200000}
    contacts: ${episweep.example:contacts.csv}
    by_group: [beta]
data:
  truth: {beta_child: 0.03, beta_adult: 0.05, beta_senior: 0.07, gamma: 0.25}
  observe: [new_I_*]
  end: 160
noise:
  level: 0.02
fit:
  fixed: {sigma: 0.25}
