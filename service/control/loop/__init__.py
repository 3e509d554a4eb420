"""The control cycle, and the two ways of running it: in real time, and in lock step with a simulation."""
