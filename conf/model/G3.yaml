# The paper's model G3: the teacher's broadcasts by context, with recency.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + (broadcast():sender(teacher) + pshift(A0-A0):sender(teacher))
  * context(reference=lecture)
  + recency(send) + recency(receive)
