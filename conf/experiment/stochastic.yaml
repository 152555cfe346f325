# @package _global_
# A random epidemic in populations of three sizes: whose intervals cover? (minutes; try joblib)
defaults:
  - override /model: sir
  - override /noise: demographic
model:
  initial: {I: 10}
data:
  truth: {beta: 0.5, gamma: 0.25}
  end: 40
replicates: 10
series_replicates: 1
options:
  pmcmc: {ess: 100}
grids:
  # Poisson counts of the cases, with a known infectious period
  - ["model.population=200,2000", "data.observe=[new_I]", noise.observation=poisson, fit.fixed.gamma=0.25,
     "estimator=kalman,if2,pmcmc,mle"]
  - [model.population=1e5, "data.observe=[new_I]", noise.observation=poisson, fit.fixed.gamma=0.25,
     "estimator=kalman,mle"]
  # Every compartment, counted exactly, which no particle would match
  - ["model.population=200,2000,1e5", "estimator=kalman,mle,ols,pinn"]
hydra:
  mode: MULTIRUN
