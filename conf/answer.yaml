# `table` names a method of torchrem.Fit, and the keys below it are that method's arguments.
defaults:
  - common
  - _self_

fit: null  # a run's folder or a saved fit
table: marginal_effects  # or evidence, outcome, membership, what_if, predictive_checks, contrast, ranking, order_test

by: null          # marginal_effects, ranking
weights: null     # evidence, contrast: 'weights.sender(female)=1' 'weights.receiver(female)=-1'
outcome: null     # outcome: a column of the sequences table
family: null      # outcome: normal, poisson or bernoulli
terms: null       # outcome
covariates: null  # outcome
remove: null      # what_if: an actor or a list of them
effects: null     # what_if: 'effects.same(race)=0'
statistics: null  # what_if, predictive_checks: functions by name, statistics.replies=my_module.replies
replicates: null  # what_if, predictive_checks
term: null        # ranking
shuffles: null    # order_test
seed: null        # outcome, what_if, predictive_checks, order_test
