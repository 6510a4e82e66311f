"""Turn the command line into a config, and the config into data and a model."""
