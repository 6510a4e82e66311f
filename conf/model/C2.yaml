# The paper's model C2: ties, with shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + dyad(friends) + dyad(seating) + dyad(activities)
  + pshifts()
