# @package _global_
# The installed estimators on shared scenarios, from measurement noise to a wrong model (minutes; try joblib)
defaults:
  - override /model: sir
model:
  population: 1e5
  initial: {I: 100}
data:
  end: 80
# The methods that take a second or more for a fit get the first 10 replicates.
replicates: ${episweep.by_name:${estimator.name},{pinn:10,dinn:10,rt_pinn:10,mcmc:10,nuts:10,if2:10,pmcmc:10},50}
series_replicates: 1
options:
  mcmc: {ess: 600}
  pmcmc: {ess: 100}
  initial_rate: {infectious_period: 5}
  # The model's generation interval is exponential with a mean of 5 days; counted in whole days, a little more.
  cori: {generation_interval: {mean: 5.5, sd: 5}}
  renewal: {generation_interval: {mean: 5.5, sd: 5}}
grids:
  # Every compartment, with noise in the measurement or in the epidemic itself
  - ["data.truth={beta:0.4,gamma:0.2}", noise=gaussian, "noise.level=100,1000"]
  - ["data.truth={beta:0.4,gamma:0.2}", noise=proportional, noise.level=0.2]
  - ["data.truth={beta:0.4,gamma:0.2}", noise=flow_multiplicative, noise.level=0.3]
  # Prevalence alone, with a lockdown
  - ["data.truth={beta:0.4,gamma:0.2}", "data.observe=[I]", noise=gaussian, noise.level=1000,
     "lockdown.window=[25,45],[40,60]"]
  # Reported cases, with a lockdown that the model knows of; and a wrong model, which does not
  - ["data.truth={beta:0.4,gamma:0.2}", "data.observe=[new_I]", noise=negative_binomial, noise.level=0.05,
     "lockdown.window=[25,45]", "lockdown.known=true,false", fit.fixed.gamma=0.2]
  # A random epidemic in a small population, which the particle methods can afford
  - ["data.truth={beta:0.5,gamma:0.25}", model.population=1000, model.initial.I=10, "data.observe=[new_I]",
     data.end=40, noise=demographic, noise.observation=poisson, fit.fixed.gamma=0.25, "estimator=glob(*)"]
  # Reported cases, with an Rt that changes all the time
  - [model=reduced_sir, "data.truth.Rt='1+0.6*cos(2*pi*t/120)'", "data.observe=[new_I]", data.end=180,
     noise=negative_binomial, noise.level=0.05, fit.fixed.gamma=0.2, "options.adjoint.vary=[Rt]",
     "options.kalman.vary=[Rt]"]
  # Late reports, scored on the last week too
  - [model=reduced_sir, "data.truth.Rt='1+0.3*cos(2*pi*t/150)'", "data.observe=[new_I]", data.end=130,
     model.initial.I=2000, noise=late_reports, fit.fixed.gamma=0.2, "options.adjoint.vary=[Rt]",
     "options.kalman.vary=[Rt]", options.curve_error.last_days=7]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      # The particle methods would take hours on the large populations.
      estimator: glob(*,exclude=[if2,pmcmc])
