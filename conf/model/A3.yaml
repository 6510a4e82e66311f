# The paper's model A3: likeness, broadcasts, ties and runs of broadcasts, with recency.
defaults:
  - default
  - _self_

formula: >-
  sender(teacher) + sender(female) + sender(white)
  + receiver(teacher) + receiver(female) + receiver(white)
  + same(race) + same(female) + broadcast():sender(student) + broadcast():sender(teacher)
  + dyad(friends) + dyad(seating) + dyad(activities)
  + pshift(A0-A0):sender(teacher)
  + recency(send) + recency(receive)
