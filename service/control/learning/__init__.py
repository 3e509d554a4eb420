"""What the service keeps so as to learn the real network: a journal of readings, and the learned model."""
