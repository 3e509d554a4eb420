"""Scanning the plant, and following what its actuators do."""
