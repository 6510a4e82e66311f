"""The paper's analyses, each a function from a `Experiment` to `Findings`."""
