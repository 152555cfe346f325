# @package _global_
# Measles in London, 1950-63, by He, Ionides and King's model; needs data.path, with time, cases, pop and birthrate
defaults:
  - override /model: measles
  - override /data: file
  - override /estimator: kalman
model:
  population: 3391732
  initial: {E: 175, I: 174, R: 3290710}  # as published; this leaves 100,673 susceptible
data:
  time: time
  observe: {cases: cases}
  inputs: {pop: pop, birthrate: birthrate}
  interpolate: [pop, birthrate]
process:
  step: 0.00273785  # a day
fit:
  also: [reporting_fraction]
