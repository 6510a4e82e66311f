# The terms of model=counts, with random effects for actors and pairs. Those take up who is simply busy,
# so that the counts do not. It needs directed events and no covariates.
defaults:
  - default
  - _self_

formula: >-
  log1p(inertia()) + log1p(reciprocity())
  + log1p(outdegree(sender)) + log1p(indegree(receiver)) + log1p(otp())
  + recency(send) + recency(receive) + pshift(AB-BA) + heterogeneity()
