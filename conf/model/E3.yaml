# The paper's model E3: likeness and broadcasts by context, with recency.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + (same(race) + same(female) + broadcast():sender(student) + broadcast():sender(teacher))
  * context(reference=lecture)
  + recency(send) + recency(receive)
