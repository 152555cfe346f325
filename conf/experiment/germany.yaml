# @package _global_
# Germany's first wave, with three changes, a reporting delay and a weekday effect; needs data.path
defaults:
  - override /model: sir
  - override /data: file
  - override /estimator: mle
model:
  population: 83e6
data:
  time: date
  observe: {cum_I: confirmed_cumulative}
  t0: "2020-02-15"  # early enough for the first reports to have been infected
  start: "2020-03-01"
  end: "2020-04-21"
lockdown:
  # The starts of the estimated dates: large events cancelled, schools and shops closed, contact ban.
  window: ["2020-03-09", "2020-03-16", "2020-03-23", null]
reporting:
  delay: {mean: 11.4, sd: 2}
fit:
  fixed: {gamma: 0.125}
  also: [I_0, weekday, t1, t2, t3]
options:
  cori: {generation_interval: {mean: 5, sd: 3}}
  renewal: {generation_interval: {mean: 5, sd: 3}}
  nuts:  # Without these, the data allow very different dates, between which no sampler moves.
    priors: {t1: "normal(2020-03-09, 3)", t2: "normal(2020-03-16, 1)", t3: "normal(2020-03-23, 1)"}
  mcmc:
    priors: ${options.nuts.priors}
