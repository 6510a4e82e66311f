# Turn-taking terms, and a small network over them and over how many events ago each actor and pair
# last took part. It needs directed events and no covariates. Train it with inference=svi or map.
defaults:
  - default
  - _self_

formula: >-
  recency(send) + recency(receive) + pshifts()
  + mlp(recency(send) + recency(receive) + pshifts() + agos() + agos(lag=2) + agos(lag=4))
