# @package _global_
# Italy's first wave of COVID-19, with a reporting delay and two gradual changes in transmission; needs data.path
# For the regional file, add: data.region_column=denominazione_regione data.region=all
defaults:
  - override /model: sir
  - override /data: file
  - override /estimator: mle
model:
  population: 59.2e6
data:
  time: data
  observe: {new_I: nuovi_positivi}
  t0: "2020-02-01"  # early enough for the first reports to have been infected
  start: "2020-02-25"
  end: "2020-05-31"
  populations: ${episweep.example:italy_population.csv}  # residents in January 2020, to the thousand
lockdown:
  # The first date is estimated. The decline steepens in April, from the day that a fit with t2 free finds.
  window: ["2020-03-05", "2020-04-06", null]
  ramp: 14
reporting:
  delay: {mean: 10, sd: 4}  # from infection to a positive test
fit:
  fixed: {gamma: 0.2}
  also: [I_0, t1, weekday]
options:
  cori: {generation_interval: {mean: 5, sd: 3}}
  renewal: {generation_interval: {mean: 5, sd: 3}}
