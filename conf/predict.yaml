defaults:
  - common
  - data: null  # the fitted data; data=files gives other events
  - _self_

fit: null       # a run's folder or a saved fit
sequence: null  # a label or a list of labels; by default all
top: 10
sender: null    # list only this actor's receivers
horizon: null   # a length of time, such as 60 or "1 hour": adds each pair's chance within it
seed: 0         # of simulated data
