"""Sample a few weights of learned statistics, along with the effects."""
