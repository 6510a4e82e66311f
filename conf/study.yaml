defaults:
  - common
  - data: core_periphery
  - model: default
  - prior: default
  - inference: mcmc
  - study: recall
  - _self_

seed: 0
device: auto    # cpu, cuda or cuda:N
dtype: float64  # or float32
