# The paper's model F2: ties by context, with shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + (dyad(friends) + dyad(seating) + dyad(activities))
  * context(reference=lecture)
  + pshifts()
