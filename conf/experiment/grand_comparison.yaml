# @package _global_
# The installed estimators on shared scenarios, over noise kinds, levels and windows (minutes; try joblib)
defaults:
  - override /model: sir
model:
  population: 1e5
  initial: {I: 100}
data:
  end: 80
replicates: 12
series_replicates: 1
options:
  mcmc: {ess: 600}
  initial_rate: {infectious_period: 5}
  # The model's generation interval is exponential with a mean of 5 days; counted in whole days, a little more.
  cori: {generation_interval: {mean: 5.5, sd: 5}}
  renewal: {generation_interval: {mean: 5.5, sd: 5}}
grids:
  # Every compartment, with noise in the measurement or in the epidemic itself
  - ["data.truth={beta:0.4,gamma:0.2}", noise=gaussian, "noise.level=100,1000"]
  - ["data.truth={beta:0.4,gamma:0.2}", noise=proportional, "noise.level=0.02,0.2"]
  - ["data.truth={beta:0.4,gamma:0.2}", noise=flow_multiplicative, "noise.level=0.05,0.3"]
  # Prevalence alone, with a lockdown
  - ["data.truth={beta:0.4,gamma:0.2}", "data.observe=[I]", noise=gaussian, "noise.level=100,1000",
     "lockdown.window=[10,30],[25,45],[40,60]"]
  # Reported cases, with a lockdown
  - ["data.truth={beta:0.4,gamma:0.2}", "data.observe=[new_I]", noise=negative_binomial, "noise.level=0.01,0.1",
     "lockdown.window=[25,45]", fit.fixed.gamma=0.2]
  # Reported cases, with an Rt that changes all the time
  - [model=reduced_sir, "data.truth.Rt='1+0.6*cos(2*pi*t/120)'", "data.observe=[new_I]", data.end=180,
     noise=negative_binomial, "noise.level=0.01,0.1", fit.fixed.gamma=0.2, "options.adjoint.vary=[Rt]"]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      # The particle methods would take hours on a population this large; see the preset stochastic.
      estimator: glob(*,exclude=[if2,pmcmc])
