"""Turn tables into `EventData`: roles, actors, windows and risk sets."""
