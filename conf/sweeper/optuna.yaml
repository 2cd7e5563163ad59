# @package _global_
# Optuna searches the ranges on the command line for the lowest validation loss. It needs bclightning[optuna].
#   bclightning train -m +sweeper=optuna 'methods=[bc]' 'rho=interval(0.2,1.0)' 'generator.k=range(2,10)'
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize # a job returns the validation loss of its chosen method
    n_trials: 20 # jobs in all
    n_jobs: 1 # jobs that are handed to the launcher at once
    sampler:
      seed: 0 # so that the same command finds its finished trials again
