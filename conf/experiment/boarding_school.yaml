# @package _global_
# Influenza in an English boarding school, January 1978 (figures from the BMJ, 1978)
defaults:
  - override /model: sir
  - override /data: file
  - override /estimator: gauss_newton
model:
  population: 763
  initial: {I: 1}
data:
  path: ${episweep.example:boarding_school.csv}
  time: date
  t0: "1978-01-21"
  observe: {I: in_bed}
options:
  mcmc:
    priors: {beta: "normal(2, 1)", gamma: "normal(0.4, 0.5)", inverse_size: "exponential(5)"}
  nuts:
    priors: ${options.mcmc.priors}
