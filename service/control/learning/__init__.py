"""Learning the real network while the service runs."""
