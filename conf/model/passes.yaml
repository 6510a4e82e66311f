# Whom a footballer passes to: the last five minutes, beside who the players are. It is for data=football.
defaults:
  - default
  - _self_

formula: >-
  pshift(AB-BA) + log1p(inertia(half_life=300)) + log1p(reciprocity(half_life=300))
  + log1p(otp(half_life=300)) + heterogeneity() + heterogeneity(shared=true)
likelihood: choice
