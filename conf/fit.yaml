defaults:
  - common
  - data: classrooms
  - model: default
  - prior: default
  - inference: mcmc
  - _self_

seed: 0
device: auto    # cpu, cuda or cuda:N
dtype: float64  # or float32
holdout: null   # each sequence's tail to keep back: a share (0.2) or a count (50)
freeze: null    # a run whose model, with its learned terms fixed, replaces `model` and `prior`
recall_at: [1, 5, 10, 20]
checkpoint_seconds: 60
resume: false   # go on with the interrupted or killed run in `out`
