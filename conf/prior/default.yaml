# The arguments of torchrem.Prior.
mu_mean: 0.0
mu_sd: 2.0
center_intercept: true  # on log(events / time at risk)
sigma: inverse_gamma    # on sigma squared; or half_normal, on sigma
sigma_shape: 5.0
sigma_rate: 1.0
sigma_scale: 1.0        # of the half-normal
family: normal          # or student_t
nu_mean: 30.0           # of the Student-t's degrees of freedom
terms: {}               # a term's own settings: {"inertia()": {mu_sd: 0.1}}
pooled: []              # terms with one effect for all sequences
covariates: []          # columns of the sequences table that shift the effects' mean
groups: null            # a column of the sequences table that groups them
