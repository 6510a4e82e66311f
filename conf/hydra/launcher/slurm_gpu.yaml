# As slurm, with a GPU for each job.
defaults:
  - slurm
  - _self_

gpus_per_node: 1
