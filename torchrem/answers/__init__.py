"""Answer a paper's questions from a fit's draws, the core and the simulator. One to a file."""
