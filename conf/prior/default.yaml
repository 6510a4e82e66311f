# The arguments of torchrem.Prior. A number is taken as it is, in the column's own unit.
mu_mean: 0.0
mu_sd: null             # 2 over the column's spread; 2 with an inverse gamma
center_intercept: true  # on log(events / time at risk)
sigma: null             # half_normal; inverse_gamma, on sigma squared, if a shape or rate is given
sigma_shape: null       # of the inverse gamma: 5
sigma_rate: null        # of the inverse gamma: 1
sigma_scale: null       # of the half-normal: 1 over the column's spread
family: normal          # or student_t, or correlated
nu_mean: 30.0           # of the Student-t's degrees of freedom
terms: {}               # a term's own settings: {"inertia()": {mu_sd: 0.1}}
pooled: []              # terms with one effect for all sequences
covariates: []          # columns of the sequences table that shift the effects' mean
groups: null            # a column of the sequences table that groups them, or a list of crossed ones
kinds: 1                # how many kinds of sequence to tell apart, with inference=mcmc
