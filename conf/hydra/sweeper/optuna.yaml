# The keys are those of Hydra's Optuna plugin, which would hold Optuna back at version 2.
defaults:
  - sampler: tpe

_target_: episweep._runner.tuning.Tuning
metric: null  # a name from metrics.csv, such as error, wis or aic
direction: minimize
n_trials: 20
n_jobs: 2  # trials that are proposed at once
params: {}
