# Turn-taking and gender. It needs a broadcast actor and the attribute `female`, as in the films.
# Its effects also reflect who is simply busy. To interpret them, add heterogeneity() to the formula.
defaults:
  - default
  - _self_

formula: >-
  sender(female) + receiver(female) + same(female) + broadcast()
  + recency(send) + recency(receive) + pshifts()
