# Effects that go together across sequences, with an LKJ(2) prior on their correlations.
defaults:
  - default
  - _self_

family: correlated
