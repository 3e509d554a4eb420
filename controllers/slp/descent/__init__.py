"""Trust-region descent on the switch times and settings of a fixed pattern of runs."""
