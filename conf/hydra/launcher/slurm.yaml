# One node for each job. It starts a process for each device itself, so there is one task.
defaults: [submitit_slurm]

timeout_min: 240
tasks_per_node: 1
cpus_per_task: 8
gpus_per_node: 1
mem_gb: 16
array_parallelism: 20
