# Residuals, event probabilities and dyadic surprise, for the model and some rivals.
name: adequacy
against: null    # model configs or formulas; by default its first term, and its terms without history
threshold: null  # a rank worse than this is a surprise; by default a fifth of the candidates
sequence: null   # the one whose network is drawn; by default the longest
