# For prediction in a large network of directed events: who sends and when, times whom they choose,
# each by a small network over the past at several time scales. Train it with inference=map.
defaults:
  - default
  - _self_

formula: receiver_network()
rate: sender_network()
likelihood: next_event
controls: 24
