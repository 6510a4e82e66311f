# What every command has.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: null         # the folder to write; with -m, the folder of the jobs' folders
overwrite: false  # replace an earlier run in `out`
imports: []       # modules or .py files that register your own statistics

hydra:
  output_subdir: null  # the commands write .hydra/ themselves, once the folder is theirs
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: ${hydra.run.dir}
