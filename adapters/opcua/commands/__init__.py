"""Writing to the plant: setpoints, run bits, pulses, start and stop levels, and heartbeats."""
