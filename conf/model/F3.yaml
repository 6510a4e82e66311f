# The paper's model F3: ties by context, with recency.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + (dyad(friends) + dyad(seating) + dyad(activities))
  * context(reference=lecture)
  + recency(send) + recency(receive)
