"""From the flows that a method wants to the runs and setpoints that pumps can take."""
