# Heavy tails, so that an unusual sequence is shrunk less.
defaults:
  - default
  - _self_

family: student_t
