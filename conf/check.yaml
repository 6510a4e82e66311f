defaults:
  - common
  - data: files
  - _self_

seed: 0  # of simulated data
