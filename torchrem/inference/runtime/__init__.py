"""The run loop, its progress, and the processes that share it."""
