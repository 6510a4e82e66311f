"""From tables to `EventData`: roles, actors, windows and risk sets."""
