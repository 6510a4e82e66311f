# The paper's model B1: likeness and broadcasts, with recency and shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + same(race) + same(female) + broadcast():sender(student) + broadcast():sender(teacher)
  + recency(send) + recency(receive) + pshifts()
