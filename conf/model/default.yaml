formula: null     # by default the true formula of simulated data, or else turn-taking terms
likelihood: null  # temporal, ordinal, choice, rate, sender, actor or next_event; by default temporal with times
pooling: null     # partial, none or complete; by default partial for several sequences
rate: null        # the formula of the senders' rates, under likelihood=actor or next_event
ending: null      # the formula of the rate at which events end, if they have durations
controls: null    # sample this many non-events for each event
max_memory_gb: 8.0
actor_columns: auto  # labels gives every actor with a random effect a column of its own
statistics: []    # modules that follow the formula's terms: [{_target_: my_terms.Streak, depth: 3}]
