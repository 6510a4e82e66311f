"""What the terms that count past events are built from."""
