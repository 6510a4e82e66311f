# The paper's model C3: ties, with recency.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + dyad(friends) + dyad(seating) + dyad(activities)
  + recency(send) + recency(receive)
