# The arguments of torchrem.power.
defaults:
  - common
  - model: default
  - prior: default
  - data: null  # data=files lends its actors and covariates, in place of `actors`
  - _self_

fit: null        # a pilot's run, which stands for model, prior, data, mu and sigma
mu: {}           # the true effects: 'mu.pshift(AB-BA)=0.2'. Without a formula, the model has these terms
sigma: null      # their sd between sequences: a number, or 'sigma.pshift(AB-BA)=0.2' for each term
sequences: null  # a number or a list
actors: null
events: null     # in each sequence; a number or a list
turns: false
replicates: 200
seed: 0
