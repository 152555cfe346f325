# @package _global_
# When can a lockdown's effect be identified? The lockdown study over 18 windows
defaults:
  - lockdown
  - _self_
replicates: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: gauss_newton
      lockdown.window: >-
        [40,60],[40,80],[40,90],[80,100],[80,120],[80,130],[120,140],[120,160],[120,170],
        [150,170],[150,190],[150,200],[180,200],[180,220],[180,230],[200,220],[200,240],[200,250]
about:
  question: For which start and length of a lockdown do counts of the infected reveal its effect, the factor f?
  source: 'The setting of Sargsyan and Kobaidze, "Data assimilation: SIR epidemiologic model with lock-down effect"'
  finding: >-
    Best when it falls in the steep rise of the epidemic, from day 120. One that starts on day 200, when few are left to
    infect, cannot be measured at all. The map of lockdown windows below shows the error beside the least that is possible.
