# @package _global_
# Finite-difference schemes on a fully observed SIR epidemic
defaults:
  - override /model: sir
  - override /estimator: centered_difference
model:
  population: 1
  initial: {I: 0.02}
data:
  truth: {beta: 0.25, gamma: 0.1}
  end: 100
  integrator: euler
noise:
  level: 0.1  # for noise=rate_jitter
options:
  initial_rate: {infectious_period: 10}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: forward_difference,backward_difference,centered_difference,pinn
about:
  question: >-
    Can beta and gamma be read off a fully observed SIR epidemic by replacing each derivative with a difference, and
    which difference does it best: forward, backward or centred? A neural network (pinn) is tried too.
  source: The GitHub repository dontempty/Inverse_problem
  finding: >-
    Every scheme comes within about 1% of the truth. The forward one is exact only because these data were made by the same
    forward Euler steps. On accurately solved data (data.integrator=accurate) the centred scheme is the best of the three.
    The published failure of the forward scheme was a slip in its code. The network solves the exact equations, and so is
    2% off on Euler's data.
  published:
    - {quantity: beta, value: 0.37429, where: {estimator: forward_difference}, note: a typo in the source's code}
    - {quantity: gamma, value: 0.22289, where: {estimator: forward_difference}}
    - {quantity: beta, value: 0.25153, where: {estimator: backward_difference}, note: a misprint in the source}
    - {quantity: gamma, value: 0.09894, where: {estimator: backward_difference}}
    - {quantity: beta, value: 0.25043, where: {estimator: centered_difference}, note: the source has a wrong sign on a boundary term}
    - {quantity: gamma, value: 0.09928, where: {estimator: centered_difference}}
    - {quantity: beta, value: 0.25119, where: {estimator: pinn}}
    - {quantity: gamma, value: 0.09994, where: {estimator: pinn}}
