# Prediction after few events: hierarchical fits against their rivals.
name: recall
events: [10, 50, 100, 500]  # how many of a sequence's events to train on
at: [5, 20]                 # the cutoffs
held_out: 20                # how many sequences take a turn at being cut short, or left out
