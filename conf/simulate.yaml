defaults:
  - common
  - data: classrooms
  - _self_

seed: 0
fit: null     # a run's folder or a saved fit, to simulate from in place of `data`
events: null  # with `fit`: how many for each sequence
