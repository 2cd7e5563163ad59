defaults:
  - command
  - _self_
  - study: ???
  - tracking: mlflow

replicates: ${study.replicates} # of each setting
settings: null # a list of the study's settings to run; null: all
seed: 0 # from which each replicate's seed is derived

data:
  root: null # for study=mnist, the folder with the IDX files; null: download them to cache_dir
cache_dir: ${oc.env:BCLIGHTNING_CACHE,cache} # where downloads are kept

hydra:
  job:
    name: reproduce
  help:
    header: Run one of the paper's studies, and print our figures beside the paper's.
    footer: |-
      Examples:
        python -m bclightning.reproduce study=sensitivity
        python -m bclightning.reproduce study=nonlinear replicates=10 'settings=[ring,lobes]'
        python -m bclightning.reproduce study=mnist data.root=DIR
