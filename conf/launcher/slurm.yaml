# @package _global_
# A node for each job of a sweep. A job starts a process for each device itself, so there is one task.
# Add hydra/launcher=submitit_local to try it without a cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    tasks_per_node: 1
    cpus_per_task: 8
    gpus_per_node: 1
    mem_gb: 16
