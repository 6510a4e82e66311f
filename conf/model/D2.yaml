# The paper's model D2: the teacher's broadcasts, with shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + broadcast():sender(teacher) + pshift(A0-A0):sender(teacher)
  + pshifts()
