# The paper's model C1: ties, with recency and shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + dyad(friends) + dyad(seating) + dyad(activities)
  + recency(send) + recency(receive) + pshifts()
