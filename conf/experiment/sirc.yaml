# @package _global_
# System identification: seven parameters of a model with carriers, by five methods
defaults:
  - override /model: sirc
  - override /noise: flow_multiplicative
  - override /estimator: ols
model:
  population: 1000
  initial: {I: 10}
data:
  truth: {nu: 14, mu: 0.015, beta: 2.0e-4, epsilon: 1.2, gamma: 0.05, q: 0.8, gamma_c: 0.03}
  end: 199
  integrator: euler
options:
  bayes_grid: {parameters: [q, gamma_c], equations: [C]}
  chain:
    steps:
      - {name: rls, equations: [S+I], keep: [nu, gamma]}
      - {name: iv, equations: [S, I], keep: [beta, epsilon, mu]}
      - {name: bayes_grid, equations: [C]}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: ols,rls,iv,bayes_grid,chain
about:
  question: >-
    Can regression on the changes from day to day find all seven parameters of an epidemic with long-term carriers, when
    its flows are noisy?
  source: Tamás Hakkel, "SIRC epidemiological model", 2018 (report)
  finding: >-
    Yes. The source's own sequence of methods (chain) finds all seven within about a tenth. Plain least squares (ols) is
    further off on this one data set, most of all for the carriers' infectiousness, epsilon. The source's negative death
    rate mu and far too low share of carriers q came from slips in its regressions and its grid.
  published:
    - {quantity: mu, value: -0.068, where: {estimator: chain}, note: the death rate}
    - {quantity: q, value: 0.05, where: {estimator: chain}, note: the share of cases that become carriers}
    - {quantity: mu, where: {estimator: ols}}
    - {quantity: q, where: {estimator: ols}}
    - {quantity: epsilon, where: {estimator: ols}}
