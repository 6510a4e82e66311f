# Logged counts of past events, and replies. It needs directed events and no covariates.
# Its effects also reflect who is simply busy. To interpret them, take model=people.
defaults:
  - default
  - _self_

formula: >-
  log1p(inertia()) + log1p(reciprocity())
  + log1p(outdegree(sender)) + log1p(indegree(receiver)) + log1p(otp())
  + recency(send) + recency(receive) + pshift(AB-BA)
