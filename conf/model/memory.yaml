# The terms of model=conversation, with logged counts that fade over 2, 8 and 64 events, and the logged
# number of events since each last rose. It is for data without times, where a half-life counts events.
defaults:
  - default
  - _self_

formula: >-
  sender(female) + receiver(female) + same(female) + broadcast()
  + recency(send) + recency(receive) + pshifts() + sinces()
  + log1p(inertia(half_life=2), unit=0.01)
  + log1p(inertia(half_life=8), unit=0.01)
  + log1p(inertia(half_life=64), unit=0.01)
  + log1p(reciprocity(half_life=2), unit=0.01)
  + log1p(reciprocity(half_life=8), unit=0.01)
  + log1p(reciprocity(half_life=64), unit=0.01)
  + log1p(outdegree(sender, half_life=2), unit=0.01)
  + log1p(outdegree(sender, half_life=8), unit=0.01)
  + log1p(outdegree(sender, half_life=64), unit=0.01)
  + log1p(indegree(sender, half_life=2), unit=0.01)
  + log1p(indegree(sender, half_life=8), unit=0.01)
  + log1p(indegree(sender, half_life=64), unit=0.01)
  + log1p(outdegree(receiver, half_life=2), unit=0.01)
  + log1p(outdegree(receiver, half_life=8), unit=0.01)
  + log1p(outdegree(receiver, half_life=64), unit=0.01)
  + log1p(indegree(receiver, half_life=2), unit=0.01)
  + log1p(indegree(receiver, half_life=8), unit=0.01)
  + log1p(indegree(receiver, half_life=64), unit=0.01)
  + log1p(otp(half_life=8), unit=0.01)
pooling: complete  # so many effects that overlap are slow to fit for each sequence
