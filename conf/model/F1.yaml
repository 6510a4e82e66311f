# The paper's model F1: ties by context, with recency and shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + (dyad(friends) + dyad(seating) + dyad(activities))
  * context(reference=lecture)
  + recency(send) + recency(receive) + pshifts()
