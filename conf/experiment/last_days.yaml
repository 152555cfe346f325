# @package _global_
# Rt from counts whose last days are incomplete, scored overall and on the last week
defaults:
  - override /model: reduced_sir
  - override /noise: late_reports
model:
  initial: {I: 2000}
data:
  truth: {Rt: 1 + 0.3 * cos(2 * pi * t / 150)}
  observe: [new_I]
  end: 130
fit:
  fixed: {gamma: 0.2}
replicates: 10
options:
  curve_error: {last_days: 7}
  # The model's generation interval is exponential with a mean of 5 days; counted in whole days, a little more.
  cori: {generation_interval: {mean: 5.5, sd: 5}}
  renewal: {generation_interval: {mean: 5.5, sd: 5}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: cori,renewal
