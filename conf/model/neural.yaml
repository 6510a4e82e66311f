# Turn-taking terms, and a small network over them, over how many events ago each actor and pair
# took part, and over their shares of the events so far. It needs directed events and no covariates.
# Train it with inference=svi or inference=map.
defaults:
  - default
  - _self_

formula: >-
  recency(send) + recency(receive) + pshifts()
  + mlp(recency(send) + recency(receive) + pshifts() + agos() + agos(lag=2) + agos(lag=4)
  + inertia(scale=share) + reciprocity(scale=share)
  + degree(sender, scale=share) + degree(receiver, scale=share))
