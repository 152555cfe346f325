# @package _global_
# A physics-informed network finds a spring's damping from its position alone
defaults:
  - override /model: oscillator
  - override /estimator: pinn
model:
  initial: {u: 1, v: 0}
data:
  truth: {m: 1, mu: 4, k: 200}
  end: 1
  points: 100
  observe: [u]
fit:
  fixed: {m: 1, k: 200}
about:
  question: Can a physics-informed network find a spring's damping, mu, from its position alone?
  source: Phillip Rothenbeck's thesis on physics-informed networks for COVID-19
  finding: Yes, within 1%, although the velocity is never observed.
  published: [{quantity: mu}]
