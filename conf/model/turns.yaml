# Who speaks next, for data.turns=true: the floor's going back, recent speakers, and who is talkative.
defaults:
  - default
  - _self_

formula: turn_taking()
likelihood: choice
