_target_: optuna.samplers.TPESampler
seed: 0  # without one, a repeated command cannot resume
n_startup_trials: 5
