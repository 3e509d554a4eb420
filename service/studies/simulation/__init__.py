"""The service's own cycle against a simulated plant, as fast as it can go."""
