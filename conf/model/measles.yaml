# Measles in a town (He, Ionides and King 2010, Journal of the Royal Society Interface 7, 271). Time is in years.
name: measles
compartments: [S, E, I, R]
parameters:
  R0: {search: [10, 100]}
  sigma: {search: [15, 60]}
  gamma: {search: [15, 120]}
  amplitude: {bounds: [0, 1]}
  alpha: {bounds: [0.8, 1.1]}
  iota: {search: [0.1, 10]}
  cohort: {bounds: [0, 1]}
  psi: {search: [0.03, 0.5]}
inputs: [pop, birthrate]  # births in a year, as they were four years before
definitions:
  mu: 0.02
  day: mod(t, 1) * 365.25
  term: piecewise(1, 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356, 0)
  season: 1 + amplitude * (term / 0.7589 - 1)  # 75.89% of days are in term
flows:
  - {to: S, rate: (1 - cohort) * birthrate}
  - {to: S, amount: cohort * birthrate, at: 0.6877, every: 1}  # school entry, on day 251
  - {from: S, to: E, rate: R0 * (gamma + mu) * season * (I + iota) ** alpha / pop * S}
  - {from: E, to: I, rate: sigma * E}
  - {from: I, to: R, rate: gamma * I}
  - {from: S, rate: mu * S}
  - {from: E, rate: mu * E}
  - {from: I, rate: mu * I}
  - {from: R, rate: mu * R}
lockdown: R0
streams:
  cases: {formula: new_R, variance: mean * (1 - fraction + psi ** 2 * mean)}
