# The paper's model G2: the teacher's broadcasts by context, with shifts.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + (broadcast():sender(teacher) + pshift(A0-A0):sender(teacher))
  * context(reference=lecture)
  + pshifts()
