# The paper's model B2: likeness and broadcasts, with shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + same(race) + same(female) + broadcast():sender(student) + broadcast():sender(teacher)
  + pshifts()
