defaults:
  - common
  - data: null  # the fitted data; data=files gives other events
  - _self_

fit: null       # a run's folder or a saved fit
sequence: null  # a label or a list of labels; by default all
top: 10
seed: 0         # of simulated data
