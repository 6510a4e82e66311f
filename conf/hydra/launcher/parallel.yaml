# A job for each core of this machine. Needs torchrem[joblib].
defaults:
  - joblib
  - _self_

n_jobs: -1
batch_size: "1"  # jobs are long, so a worker takes one at a time
