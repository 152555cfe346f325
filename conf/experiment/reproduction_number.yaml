# @package _global_
# A network recovers a known, changing Rt over two waves
defaults:
  - override /model: reduced_sir
  - override /estimator: rt_pinn
model:
  initial: {I: 100}
data:
  truth:
    Rt: 1 + 0.6 * cos(2 * pi * t / 120) * exp(-t / 400)
  end: 210
  observe: [I]
noise:
  level: 0.1  # for noise=proportional
fit:
  fixed: {gamma: 0.2}
about:
  question: Can a physics-informed network recover an Rt that changes all the time, from the number of infected alone?
  source: Phillip Rothenbeck's thesis on physics-informed networks for COVID-19, after Millevoi, Pasetto and Ferronato, arXiv 2311.09944
  finding: Yes. Without noise, and with a known recovery rate, its mean error over two waves is below 0.01.
