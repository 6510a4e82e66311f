# A Slurm array with a task for each job. Needs torchrem[slurm].
defaults:
  - submitit_slurm
  - _self_

name: torchrem
timeout_min: 240
cpus_per_task: 2
mem_gb: 12
