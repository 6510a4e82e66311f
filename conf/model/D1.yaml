# The paper's model D1: the teacher's broadcasts, with recency and shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + broadcast():sender(teacher) + pshift(A0-A0):sender(teacher)
  + recency(send) + recency(receive) + pshifts()
