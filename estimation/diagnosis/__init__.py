"""Finding what has changed in the plant: a new leak, a pump that has lost head, or a sensor that has shifted."""
