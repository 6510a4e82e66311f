# For prediction in one large timed network: whom a sender addresses, by a small network over logged
# counts at several half-lives, times since, and shared partners. Train it with inference=map.
defaults:
  - default
  - _self_

formula: network()
likelihood: choice
controls: 6
