"""The paper's analyses, each a function from a `Bench` to `Findings`."""
